"""Fits a frame to the curvature of the density at a centre, from differences of its gradient.

A wave gives one product with the Hessian for each chain. The terms are taken finest first, and the population last.
Each is pushed in a few directions, and the units that lie within it are let follow, by conjugate gradients. How they
follow gives their C or G, and the curvature that is left gives its own A, or the population's covariance.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.shards.dealt import DealtUnits, pieces_of
from distsens.latent.shards.density import Form
from distsens.latent.shards.waves import SUMMING, Recipe
from distsens.latent.whitening.lockstep import split
from distsens.models.charts import centred_at
from distsens.models.model import Model
from distsens.numerics import symmetric
from distsens.samplers.sharded.frame import Density, Frame, Level, Link, prior_precision

NUDGE = 1e-4
MOST_ITERATIONS, TOLERANCE = 25, 3e-3  # for the squared residual, as a share of the curvature that is left
FEW_UNITS = 100
LEAST_SHARE = 0.02  # of the population's precision, that a wide term may leave
WIDEST_LOG_SD = 1.0

Parents = dict[tuple[int, int], np.ndarray]  # by a term and a coarser one, the unit that each lies in, or −1


def coarsest_first(model: Model, dealt: int) -> tuple[int, ...]:
    shared = (term for term in range(len(model.terms)) if term != dealt)
    return tuple(sorted(shared, key=lambda term: model.groups[term].units))


def parents_in(model: Model, units: DealtUnits) -> Parents:
    """A term counts as nested in a coarser one if most of its units have all their rows in one unit of that."""
    pairs = [(finer, coarser) for coarser, finer in combinations(coarsest_first(model, units.form.dealt), 2)]
    if not pairs:
        return {}
    sums = units.shards.wave(SUMMING, _code_sums, [(units.form, *pair) for pair in pairs], summed=True)
    parents = {}
    for pair, (rows, total, squares) in zip(pairs, sums, strict=True):
        mean = total // np.maximum(rows, 1)
        is_within = (rows > 0) & (total == rows * mean) & (squares == rows * mean**2)
        if is_within.mean() > 0.5:
            parents[pair] = np.where(is_within, mean, -1)
    return parents


def _code_sums(recipe: Recipe, number: int, form: Form, finer: int, coarser: int) -> np.ndarray:
    """For each finer unit, the sums over its rows of the powers 0, 1 and 2 of the coarser unit's number."""
    codes = pieces_of(recipe, number, form).codes
    finer_codes, other = (np.ravel(codes[term - (term > form.dealt)]).astype(int) for term in (finer, coarser))
    sums = np.zeros((3, form.regression.terms[finer].group.units), int)
    for power, row in enumerate(sums):
        np.add.at(row, finer_codes, other**power)
    return sums


def plain_frame(
    model: Model, dealt: int, parents: Parents, values: Values, effects: dict[int, np.ndarray], last: Frame | None
) -> Frame:
    """A frame whose origin is these values and effects, and in which nothing follows anything else."""
    coordinates = centred_at(model, values)
    is_covariance = np.zeros(coordinates.size, bool)
    for block in (block for term in model.terms for block in term.blocks):
        is_covariance[coordinates.positions[block.name]] = True
    rest = int(np.sum(~is_covariance))
    levels = {}
    for term, centre in effects.items():
        curvature = last.levels[term].curvature if last else np.zeros((*centre.shape, centre.shape[1]))
        pull = np.vecdot(curvature + prior_precision(model.terms[term], values), centre[:, None])
        links = {
            coarser: Link(np.maximum(of_units, 0), np.zeros((*centre.shape, effects[coarser].shape[1])))
            for (finer, coarser), of_units in parents.items()
            if finer == term
        }
        absorbing = np.zeros((*centre.shape, rest)) if len(centre) <= FEW_UNITS else None
        levels[term] = Level(centre, curvature, pull, np.zeros((*centre.shape, coordinates.size)), links, absorbing)
    root = np.eye(coordinates.size)[:, np.argsort(~is_covariance, kind="stable")]
    return Frame(coordinates, root, levels, np.eye(rest), coarsest_first(model, dealt))


def fitted(density: Density, parents: Parents, chains: int, probes: int, rng: np.random.Generator) -> Density:
    """The density in a frame that has the same origin as its plain one. Each effect is pushed in `probes` ways."""
    values = density.frame.coordinates.constrain(np.zeros(density.frame.coordinates.size))[0]
    priors = {term: prior_precision(density.model.terms[term], values) for term in density.frame.order}
    for term in reversed(density.frame.order):
        frame = _with_level(_Curvature.of(density, chains), term, priors, parents, probes, rng)
        density = replace(density, frame=frame)
    return replace(density, frame=_with_population(_Curvature.of(density, chains), priors))


@dataclass(frozen=True)
class _Curvature:
    """The Hessian of minus the log density, at the origin of a frame."""

    density: Density
    gradient: np.ndarray

    @classmethod
    def of(cls, density: Density, chains: int) -> "_Curvature":
        return cls(density, density.at(np.zeros((density.frame.size, chains))).gradient)

    def by_term(self, vectors: np.ndarray) -> dict[int, np.ndarray]:
        """Views of the shared terms' parts."""
        frame = self.density.frame
        return dict(zip(frame.order, split(vectors, frame.shapes)[1:], strict=True))

    def followed(self, pushes: np.ndarray, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column with its free coordinates moved to where they are least curved, and the Hessian times that."""
        chains = self.gradient.shape[1]
        count = pushes.shape[1]
        teams = np.resize(np.arange(count), (math.ceil(count / chains), chains))
        moves, products = zip(*(self._followed(pushes[:, team], is_free[:, None]) for team in teams), strict=True)
        return np.hstack(moves)[:, :count], np.hstack(products)[:, :count]

    def _followed(self, moves: np.ndarray, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = self._times(moves)
        direction = np.zeros(moves.shape)
        before = np.ones(moves.shape[1])
        is_going = np.ones(moves.shape[1], bool)
        for _ in range(MOST_ITERATIONS):
            residual = is_free * products
            squares = np.sum(residual**2, axis=0)
            is_going &= squares > TOLERANCE * np.abs(np.sum(moves * products, axis=0))
            if not is_going.any():
                break
            direction = is_going * (squares / before * direction - residual)
            change = self._times(direction)
            curvature = np.sum(direction * change, axis=0)
            is_going &= curvature > 0
            length = np.where(is_going, squares / np.where(is_going, curvature, 1), 0)
            moves = moves + length * direction
            products = products + length * change
            before = np.where(is_going, squares, 1)
        return moves, products

    def _times(self, directions: np.ndarray) -> np.ndarray:
        sizes = np.abs(directions).max(axis=0) / NUDGE
        moved = self.density.at(directions / np.where(sizes > 0, sizes, 1))
        return np.nan_to_num((self.gradient - moved.gradient) * sizes, posinf=0, neginf=0)


def _root(frame: Frame, priors: dict[int, np.ndarray], term: int) -> np.ndarray:
    return np.linalg.cholesky(frame.levels[term].curvature + priors[term])


def _with_level(
    hessian: _Curvature,
    term: int,
    priors: dict[int, np.ndarray],
    parents: Parents,
    probes: int,
    rng: np.random.Generator,
) -> Frame:
    """All units are pushed at once, at random, so that what crossed units do to each other averages out."""
    frame = hessian.density.frame
    levels = dict(frame.levels)
    units, width = levels[term].centre.shape
    sizes = rng.standard_normal((units, width, probes))
    sizes /= np.linalg.norm(sizes, axis=-1, keepdims=True)
    pushes = np.zeros((frame.size, width * probes))
    term_pushes = hessian.by_term(pushes)[term]
    term_pushes[:] = (np.eye(width)[..., None] * sizes[:, :, None]).reshape(term_pushes.shape)
    is_free = np.zeros(frame.size, bool)
    within = {finer: of_units for (finer, coarser), of_units in parents.items() if coarser == term}
    for finer, of_units in within.items():
        hessian.by_term(is_free)[finer][of_units >= 0] = True
    moves, products = map(hessian.by_term, hessian.followed(pushes, is_free))

    root = _root(frame, priors, term)
    for finer in within:
        link = levels[finer].links[term]
        slopes = _root(frame, priors, finer) @ moves[finer] @ (root @ term_pushes)[link.parents].mT
        levels[finer] = levels[finer]._replace(links=levels[finer].links | {term: link._replace(slopes=slopes)})
    # A root mean square errs on the side of too much curvature, which does far less harm than too little.
    squares, axes = np.linalg.eigh(products[term] @ products[term].mT)
    precision = root @ (axes * np.sqrt(np.abs(squares))[:, None]) @ axes.mT @ root.mT
    curvature = symmetric.clipped(precision - priors[term])
    pull = np.vecdot(curvature + priors[term], levels[term].centre[:, None])
    levels[term] = levels[term]._replace(curvature=curvature, pull=pull)
    return replace(frame, levels=levels)


def _with_population(hessian: _Curvature, priors: dict[int, np.ndarray]) -> Frame:
    frame = hessian.density.frame
    size = len(frame.root)
    moves, products = hessian.followed(np.eye(frame.size, size), np.arange(frame.size) >= size)
    precision = moves.T @ products
    floor = np.where(np.isfinite(frame.coordinates.safe_reach), WIDEST_LOG_SD**-2, 1e-12) @ frame.root
    scales = (np.abs(np.diag(precision)) + floor) ** -0.5
    scaled = symmetric.clipped((precision + precision.T) / 2 * np.outer(scales, scales), lambda _: 1e-7)
    root = scales[:, None] * np.linalg.cholesky(np.linalg.inv(scaled + np.diag(floor * scales**2)))
    levels = {
        term: frame.levels[term]._replace(of_population=_root(frame, priors, term) @ of_term @ root)
        for term, of_term in hessian.by_term(moves).items()
    }
    return _with_funnel(replace(frame, root=frame.root @ root, levels=levels), priors)


def _with_funnel(frame: Frame, priors: dict[int, np.ndarray]) -> Frame:
    """M is Q̄ times the slopes of the effects in s. It is cut down if some sd could leave s too little precision."""
    rest = len(frame.base)
    slopes: dict[int, np.ndarray] = {}
    absorbing = {}
    at_centre, at_most = np.zeros((2, rest, rest))
    for term in (term for term in frame.order if frame.levels[term].absorbing is not None):
        level = frame.levels[term]
        pull = level.of_population[..., len(frame.root) - rest :]
        pull = pull + sum(link.slopes @ slopes[coarser][link.parents] for coarser, link in level.links.items())
        slopes[term] = np.linalg.solve(level.curvature + priors[term], pull)
        absorbing[term] = pull
        at_centre += np.sum(pull.mT @ slopes[term], axis=0)
        at_most += np.sum(pull.mT @ np.linalg.solve(level.curvature + LEAST_SHARE * priors[term], pull), axis=0)
    share = 1 / max(1, np.linalg.eigvalsh(at_most - at_centre).max(initial=0) / (1 - LEAST_SHARE))
    levels = {term: frame.levels[term]._replace(absorbing=math.sqrt(share) * pull) for term, pull in absorbing.items()}
    return replace(frame, levels=frame.levels | levels, base=np.eye(rest) + share * at_centre)
