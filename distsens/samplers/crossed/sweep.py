"""The sweep of a collapsed Gibbs sampler, for several chains at once.

For each block in turn, the effects outside it are taken off the response. The block's covariances and the errors'
precision θ are then moved with its effects u and the coefficients β integrated out, and those are drawn afresh:

    θ ~ p(θ | others, y),    (β, u) ~ p(β, u | θ, others, y).

So no variance waits for its own effects, however small it is, and no term waits for the coefficients. It extends
Papaspiliopoulos, Roberts and Zanella, Scalable inference for crossed random effects models (2020).
"""

from typing import NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.factor.elimination import Elimination
from distsens.latent.factor.products import Responses
from distsens.latent.forms.eliminated import LEVEL_SQUARES
from distsens.latent.gaussian.blocked import in_batches
from distsens.models.charts import Coordinates
from distsens.models.conjugate import conditional, contrast_of, misfit
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.numerics.linalg import cholesky
from distsens.samplers.crossed.blocks import Block
from distsens.samplers.crossed.moves import Proposal, chosen


class State(NamedTuple):
    """The state of some chains, which a sweep changes in place."""

    points: np.ndarray  # (chains, coordinates of the variances)
    positions: np.ndarray  # the whitened effects: (effects, chains)
    coef: np.ndarray  # (chains, coefficients). No sweep reads them


class BlockPosterior:
    """The posterior of one block, given each chain's effects outside it."""

    def __init__(self, model: Model, coordinates: Coordinates, block: Block, chains: int) -> None:
        names = ["precision", *(part.name for term in block.terms for part in model.terms[term].blocks)]
        self.block = block
        self.coordinates = Coordinates({name: coordinates.charts[name] for name in names})
        self.columns = np.r_[tuple(coordinates.positions[name] for name in sorted(names))]  # among all coordinates
        self._model = model
        self._responses = Responses(block.products, chains)
        self._coef_prior = model.priors["coef"], model.guesses[0]["coef"], model.bases["coef"]

    def condition_on(self, state: State) -> None:
        block = self.block
        others = state.positions[block.other_places]
        with_fixed = block.fixed_with_others @ others
        with_fixed[-1] = 2 * with_fixed[-1] - np.einsum("ec,ec->c", others, block.among_others @ others)
        self._responses.subtract(block.with_others @ others, with_fixed)

    @np.errstate(all="ignore")
    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The variances' log density at points that take the chains in turn, or −∞ where it is not finite."""

        def factorised(values: Values, chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            eliminated = self._eliminated(values)
            return self._squares(eliminated, chains), eliminated.log_det

        values, log_jacobian = self.coordinates.constrain(points)
        chains = np.arange(len(points)) % self._responses.count
        squares, log_det = in_batches(factorised, self._responses.products.largest_array, values, chains)
        coef = conditional(squares, *self._coef_prior, np.zeros((1, squares.shape[-1] - 1)))
        of_errors = self.block.total_weight * np.log(self._precision(values))
        log_likelihood = (of_errors - log_det - misfit(squares, coef.contrast)) / 2 + coef.log_volume
        log_densities = log_likelihood + log_prior(self._model, values | {"coef": coef.mean}) + log_jacobian
        return np.where(np.isfinite(log_densities), log_densities, -np.inf)

    def move(self, state: State, proposal: Proposal, rng: np.random.Generator) -> np.ndarray:
        """Moves the block's variances, and says which chains moved."""
        points, log_proposal = proposal.around(state.points[:, self.columns], rng)
        log_densities = self.log_densities(points.reshape(-1, len(self.columns))).reshape(log_proposal.shape)
        taken = chosen(log_densities - log_proposal, rng)
        state.points[:, self.columns] = points[taken, np.arange(len(taken))]
        return taken > 0

    def draw(self, state: State, normals: np.ndarray) -> None:
        """Draws the coefficients and the block's effects. The `normals` are (chains, all of those)."""
        values = self.coordinates.constrain(state.points[:, self.columns])[0]
        shapes = self.block.products.order.shapes
        chains, size = state.coef.shape
        of_coef, *of_terms = np.split(normals, np.cumsum([size, *np.prod(shapes, axis=1)[:-1]]), axis=1)
        eliminated = self._eliminated(values)
        state.coef[:] = conditional(self._squares(eliminated, np.arange(chains)), *self._coef_prior, of_coef).draw
        contrast = np.hstack([contrast_of(self._model, {"coef": state.coef})[:, :-1], np.eye(chains)])
        noise = [part.reshape(chains, 1, *shape) for part, shape in zip(of_terms, shapes, strict=True)]
        effects = eliminated.effects(contrast[:, None], noise)
        state.positions[self.block.places] = np.hstack([part.reshape(chains, -1) for part in effects]).T

    def _precision(self, values: Values) -> np.ndarray:
        return np.minimum(values["precision"], LEVEL_SQUARES / self.block.products.last[-1, -1])

    def _eliminated(self, values: Values) -> Elimination:
        covariances = (self._model.terms[term].prior(values)[0].covariance for term in self.block.terms)
        roots = [
            effect_map.inverse_scale @ cholesky(cov)
            for effect_map, cov in zip(self.block.maps, covariances, strict=True)
        ]
        return Elimination(self._responses.products, self._precision(values), roots)

    def _squares(self, eliminated: Elimination, chains: np.ndarray) -> np.ndarray:
        """At each point, the squares of the fixed columns and of its own chain's response."""
        size = eliminated.squares.shape[-1] - self._responses.count
        kept = np.arange(size + 1) + chains[:, None] * (np.arange(size + 1) == size)
        return eliminated.squares[np.arange(len(chains))[:, None, None], kept[:, :, None], kept[:, None]]


class Sweeper:
    """Advances the chains of a state."""

    def __init__(
        self, model: Model, blocks: list[Block], coordinates: Coordinates, proposals: list[Proposal], state: State
    ) -> None:
        self.state = state
        self._model = model
        self._coordinates = coordinates
        self._proposals = proposals
        self._posteriors = [BlockPosterior(model, coordinates, block, len(state.points)) for block in blocks]
        self._maps = sorted({effect_map.term: effect_map for block in blocks for effect_map in block.maps}.items())

    def sweep(self, rng: np.random.Generator) -> np.ndarray:
        """One sweep. It says whether the variances moved, as (chains, blocks)."""
        moved = []
        chains, size = self.state.coef.shape
        for posterior, proposal in zip(self._posteriors, self._proposals, strict=True):
            posterior.condition_on(self.state)
            moved.append(posterior.move(self.state, proposal, rng))
            posterior.draw(self.state, rng.standard_normal((chains, size + len(posterior.block.places))))
        return np.stack(moved, axis=1)

    def parameters(self) -> np.ndarray:
        """Each chain's parameters, as the tables report them."""
        return self._model.layout.report(self._coordinates.constrain(self.state.points)[0] | {"coef": self.state.coef})

    def effects(self) -> np.ndarray:
        """Each chain's flat vector of all effects."""
        chains = len(self.state.points)
        ends = np.cumsum([group.units * len(group.terms) for group in self._model.groups])
        parts = zip(self._maps, np.split(self.state.positions.T, ends[:-1], axis=1), strict=True)
        return np.hstack([effect_map.effects(part[:, None]).reshape(chains, -1) for (_, effect_map), part in parts])
