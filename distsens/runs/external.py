"""The analysis of priors, for draws that were made elsewhere."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from distsens.inputs.job.schema import PriorsFile
from distsens.inputs.readers.draw_files import read_draws
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.checks.chains import check_divergences, check_mixing, mean_ess, mixing
from distsens.numerics.checks.tails import check_moments
from distsens.numerics.draws import Draws
from distsens.runs import tables
from distsens.runs.assembly import assembled, common_info
from distsens.runs.estimates.prior_verdicts import with_prior_verdicts
from distsens.runs.results.folder import check_free, claim
from distsens.runs.results.result import Run
from distsens.runs.sensitivity import derivatives
from distsens.runs.sensitivity.robustness import robustness_tables
from distsens.samplers.base import Outcome
from distsens.sensitivity.attach import Attached, attach

# Of the variables that have no stated prior, long ones such as log_lik are left out.
LONGEST_OTHER, MOST_OTHERS = 30, 200


@jax_settings()
def check_draws(sources: Sequence[Any], given: PriorsFile, out: Path | None) -> Run:
    if out:
        check_free(out)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        by_chain, divergences, notes = read_draws(sources)
        attached = attach(given.priors, {name: column.ravel() for name, column in by_chain.items()})
        with_prior = {column for prior in attached for column in prior.columns}
        names, left_out = _reported(by_chain, with_prior)
        notes += [f"Left out of the tables, as long or not finite: {', '.join(left_out)}."] if left_out else []
        notes += _unconstrained_notes(attached)
        if len(by_chain[names[0]]) == 1:
            notes.append("There is one chain, so R-hat compares only its own parts. Several chains test it better.")
        folder = stack.enter_context(claim(out)) if out else None

        draws = Draws(stacked := np.stack([by_chain[name] for name in names], axis=-1), mean_ess(stacked))
        convergence = mixing(draws.by_chain)
        chains = Outcome("external", draws, [], {}, mixing=convergence, inefficiency=len(draws.values) / draws.ess)
        checks = [
            *check_mixing(convergence, names),
            check_divergences(divergences),
            *check_moments(draws.values, names),
        ]
        subjects = [prior.subject for prior in attached]
        proper = [subject for subject in subjects if subject.prior.proper]
        hyperparameters = [name for subject in proper for name in subject.hyperparameter_names]
        values = np.concatenate([[], *(subject.prior.hyperparameters() for subject in proper)])
        made = robustness_tables(subjects, draws, names, given.sensitivity.epsilon, {})
        if proper:
            made |= derivatives.tables_by_score(proper, names, draws)
        stored = [name for name in by_chain if name in {*names, *with_prior}]  # with the constant entries of a matrix
        made["draws"] = tables.draws_table(
            stored, Draws(np.stack([by_chain[name] for name in stored], axis=-1), draws.ess)
        )
        made["summary"] = made["chain_summary"] = tables.summary_table(names, draws, chains)
        count, sweeps = draws.by_chain.shape[:2]
        info = common_info(checks, "external", notes) | {
            "log_evidence_note": "the draws were made elsewhere",
            "diagnostics": {"external": {"chains": count, "sweeps": sweeps} | convergence.extremes},
            "job": {"priors": {subject.name: subject.prior.describe(subject.terms) for subject in subjects}},
            "hyperparameters": dict(zip(hyperparameters, values, strict=True)),
        }
        result = with_prior_verdicts(assembled(info, made))
        return folder.save(result) if folder else result


def _reported(columns: dict[str, np.ndarray], with_prior: set[str]) -> tuple[list[str], list[str]]:
    """The columns to summarise, and the variables that are left out. Constants are neither."""
    variable = {name: re.split(r"\[|\.\d", name)[0] for name in columns}
    sizes, names, left_out = Counter(variable.values()), list[str](), []
    for name, column in columns.items():
        usable = sizes[variable[name]] <= LONGEST_OTHER and len(names) < MOST_OTHERS + len(with_prior)
        if not (name in with_prior or (usable and np.isfinite(column).all())):
            left_out.append(variable[name])
        elif np.ptp(column) > 1e-12 * np.abs(column).max():
            names.append(name)
    return names, list(dict.fromkeys(left_out))


def _unconstrained_notes(attached: list[Attached]) -> list[str]:
    """Stan makes a half-normal by a bound on the parameter, which its prior's line does not show."""
    notes = []
    for subject in (
        prior.subject for prior in attached if prior.block.support == "real" and prior.subject.prior.proper
    ):
        lowest = subject.values.min(axis=0)
        if np.all(lowest > 0) and np.any(lowest < 0.02 * subject.values.std(axis=0)):
            notes.append(
                f"Every draw of {subject.name} is positive, and some are near zero. If it has a lower bound there, "
                "state its prior as half_normal, half_student_t or half_cauchy."
            )
    return notes
