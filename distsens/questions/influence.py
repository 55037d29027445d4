"""Which prior moves each of many quantities most."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distsens.core.draws import Draws
from distsens.sensitivity.hellinger import HANGS, INFORMS, squared_shifts, whitened_scores
from distsens.sensitivity.subjects import Subject


def most_influential(subjects: Sequence[Subject], rows: np.ndarray, draws: Draws) -> dict[str, pa.Array]:
    """The columns `prior`, `shift`, `shift_se` and `prior_verdict`. The draws go with these `rows` of the subjects'.

    A shift is the most that the posterior mean moves, in posterior sds, when the prior moves by one of its own sds.
    """
    proper = [replace(subject, values=subject.values[rows]) for subject in subjects if subject.prior.proper]
    count, sd = draws.values.shape[1], draws.values.std(axis=0)
    usable = np.isfinite(sd) & (sd > 0) & bool(proper)
    names, shifts, errors = np.full(count, "", object), np.zeros(count), np.zeros(count)
    if usable.any():
        values = draws.values[:, usable]
        found = np.array([_shifts(subject, (values - values.mean(axis=0)) / sd[usable], draws) for subject in proper])
        strongest = found[:, 0].argmax(axis=0)
        squares, errors[usable] = found[strongest, :, np.arange(len(strongest))].T
        names[usable], shifts[usable] = [proper[at].name for at in strongest], np.sqrt(np.maximum(squares, 0))
    verdicts = np.array(["data_dominate", "informs", "hangs"])[np.digitize(shifts, [INFORMS, HANGS])]
    columns = {"prior": names.astype(str), "shift": shifts, "shift_se": errors, "prior_verdict": verdicts}
    return {name: pa.array(column, mask=~usable) for name, column in columns.items()}


def _shifts(subject: Subject, standard: np.ndarray, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """For each standardised quantity, the square of its shift, and the shift's standard error."""
    prior, values = subject.prior.standardised(subject.values)
    return squared_shifts(whitened_scores(np.asarray(prior.score(values)), prior.fisher()), standard, draws)
