"""One answer on a whole factor or interaction.

Take the marginal means of its cells on a balanced grid, and remove what the terms within it explain, as a test of
type III does. At each draw this leaves a vector d. Its size is its root mean square. With the posterior mean m and
covariance V of d, the contour probability (Box and Tiao, 1973, section 2.8) is the posterior chance that

    (d - m)' V⁻¹ (d - m) > m' V⁻¹ m,

which is that d lies further out than "no differences" does. In a linear model with flat priors it is the F test's p.
"""

from itertools import combinations
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.questions.averaging import Averaging
from distsens.posterior.questions.effects import Averages
from distsens.posterior.questions.expectations import LINK, RESPONSE, TYPICAL
from distsens.posterior.questions.groups import as_names
from distsens.posterior.questions.predictors import Predictors
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run

ROUNDING = 1e-7  # of the means' own variation


def on_a_grid(run: Run, scale: str | None, seed: int) -> Averages:
    """The scale is by default the link's, on which the model's terms add up. Unordered categories have none."""
    averages = Averages(run, Averaging(TYPICAL, scale or RESPONSE, balanced=True, seed=seed))
    if scale or averages.posterior.fitted.design.tasks:
        return averages
    return Averages(run, Averaging(TYPICAL, LINK, balanced=True, seed=seed), averages.posterior)


def terms_of(predictors: Predictors) -> list[tuple[str, ...]]:
    """The columns of each term of the mean, with the main effects first."""
    order = predictors.explanatory
    curved = {frozenset([name]) for name in order if predictors.is_curved(name)}
    terms = {tuple(name for name in order if name in term) for term in predictors.terms | curved}
    return sorted(terms - {()}, key=lambda term: (len(term), [order.index(name) for name in term]))


@jax_settings()
def joint(averages: Averages, given: Any) -> Quantities:
    """`given` are terms such as "a" and "a:b". Without any, every term of the mean is answered."""
    predictors = averages.predictors
    terms = [
        (text,) if text in predictors.names else tuple(map(str.strip, text.split(":"))) for text in as_names(given)
    ]
    sizes, records, notes = [], [], []
    for term in terms or terms_of(predictors):
        name = ":".join(term)
        differences, is_whole = _differences(averages, tuple(dict.fromkeys(term)))
        if differences is None:
            reason = f"On this scale the model has no differences for {quoted(name)} that can be estimated."
            if terms:
                raise InputError(f"{reason} Name a term of its formula.")
            notes.append(reason)
            continue
        if not is_whole:
            notes.append(f"Some differences of {quoted(name)} are not estimable. Its answer is about the others.")
        sizes.append(np.linalg.norm(differences, axis=1))
        records.append({"term": name} | _against_none(differences))
    if not records:
        raise InputError("This model has no term with differences that can be estimated. Add a predictor.")
    names = [f"size of {record['term']}" for record in records]
    labels = {key: [record[key] for record in records] for key in records[0]}
    where = f"{averages.rows.in_words}, on the {averages.scale} scale"
    return Quantities(
        averages.run, names, np.column_stack(sizes), averages.posterior.rows, labels, notes, averaged_over=where
    )


def _differences(averages: Averages, term: tuple[str, ...]) -> tuple[np.ndarray | None, bool]:
    """The draws of d in as few orthogonal coordinates as hold it, over √cells; and whether all of d is estimable.

    A contrast of the cells is estimable if their gaps cancel in it, so the gaps are removed as the margins are.
    """
    sums, _, cells = averages.cell_means(term, None, None)
    gaps = sums.gaps[:, 0, 0]
    usable = ~np.isnan(gaps).any(axis=1)
    if not usable.any():
        return None, False
    margins = []
    for names in combinations(term, len(term) - 1):
        keys = [tuple(cell[name] for name in names) for cell in cells]
        margins += [[key == wanted for key in keys] for wanted in dict.fromkeys(keys)]
    within = np.array(margins, float).T[usable]
    removed = np.hstack([within, gaps[usable]])
    means = sums.values[usable, 0]  # (cells, categories or one, draws)
    residuals = means - np.tensordot(removed @ np.linalg.pinv(removed, ROUNDING), means, 1)
    residuals = residuals.reshape(-1, means.shape[-1]).T
    _, lengths, directions = np.linalg.svd(residuals - residuals.mean(axis=0), full_matrices=False)
    varies = lengths > ROUNDING * np.linalg.norm(means - means.mean(axis=-1, keepdims=True))
    differences = residuals @ directions[varies].T / np.sqrt(residuals.shape[1])
    is_whole = usable.all() and np.linalg.matrix_rank(removed, ROUNDING) == np.linalg.matrix_rank(within, ROUNDING)
    return differences if varies.any() else None, bool(is_whole)


def _against_none(differences: np.ndarray) -> dict[str, Any]:
    """The coordinates are uncorrelated, so V is diagonal."""
    count, df = differences.shape
    if count < 10 * df:
        raise InputError(
            f"A joint answer on {df:,} or more differences needs over {10 * df:,} draws. "
            "Name a smaller term, or draw more."
        )
    standard = differences / differences.std(axis=0, ddof=1)
    chi_square = float(np.sum(standard.mean(axis=0) ** 2))
    further_out = np.sum((standard - standard.mean(axis=0)) ** 2, axis=1) > chi_square
    return {"df": df, "chi_square": chi_square, "contour_p": float(further_out.mean())}
