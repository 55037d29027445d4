"""Several responses in each row, each with a family and a predictor of its own.

They are independent given their predictors, but for the `correlated` ones, whose errors are jointly normal. That
density is a product of normals, one for each error given those before it: the recursion of a Cholesky factor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed
from distsens.distributions.families.wrappers.composed import Composed
from distsens.numerics.backend.arrays import Array, xp

RESIDUAL = "residual_cov"


@dataclass(frozen=True)
class Several(Composed):
    """`seen.inputs` has what was seen of each response. The density is of them all; means and draws are of the one
    that is `asked` about, whose family is the `base`. A response's other parameters have its name before theirs."""

    families: tuple[Family, ...]
    correlated: tuple[str, ...]
    asked: str

    def declared(self) -> dict[str, Any]:
        responses = dict(zip(self.names, self.families, strict=True))
        parameters = tuple(
            replace(parameter, block=replace(parameter.block, name=f"{name}_{parameter.block.name}"), response=name)
            for name, family in responses.items()
            for parameter in family.parameters
            if name not in self.correlated
        )
        return super().declared() | {
            "responses": responses,
            "parameters": parameters,
            "matrices": (RESIDUAL,) * bool(self.correlated),
            "log_concave": all(family.log_concave for family in self.families),
        }

    def for_base(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
        return eta + linked[self.asked], seen._replace(inputs=None), self._linked_of(self.asked, linked)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        total = sum(
            family.kernel(linked[name], seen.inputs[name], self._linked_of(name, linked))
            for name, family in self._independent()
        )
        innovations: list[Array] = []
        for name, row in zip(self.correlated, self._root(linked), strict=True):
            explained = sum(entry * innovation for entry, innovation in zip(row, innovations, strict=False))
            innovations.append((seen.inputs[name].y - linked[name] - explained) / row[-1])
        return total - sum(innovation**2 for innovation in innovations) / 2

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        parts = [
            family.normaliser(seen.inputs[name], self._linked_of(name, linked)) for name, family in self._independent()
        ]
        return sum(parts) - sum(xp.log(row[-1]) for row in self._root(linked))

    def constants(self, seen: Observed) -> np.ndarray:
        return np.sum([family.constants(seen.inputs[name]) for name, family in self.responses.items()], axis=0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """Equal streams give parts of one joint draw, whichever response is asked about."""
        of_errors, *of_each = rng.spawn(1 + len(self.names))
        if self.asked not in self.correlated:
            return super().draw(eta, seen, linked, of_each[self.names.index(self.asked)])
        eta, seen, own = self.for_base(eta, seen, linked)
        row = self._root(linked)[self.correlated.index(self.asked)]
        error = sum(entry * of_errors.standard_normal(eta.shape) for entry in row)
        return self.base.draw(eta + error, seen, own | {"precision": np.inf}, rng)

    def _independent(self) -> Iterator[tuple[str, Family]]:
        return ((name, family) for name, family in self.responses.items() if name not in self.correlated)

    def _linked_of(self, name: str, linked: Linked) -> Linked:
        if name in self.correlated:
            position = self.correlated.index(name)
            return {"precision": -xp.log(linked[RESIDUAL][position, position])}
        own = [parameter.block.name for parameter in self.responses[name].parameters]
        return {parameter: linked[f"{name}_{parameter}"] for parameter in own}

    def _root(self, linked: Linked) -> list[list[Array]]:
        """The rows of the Cholesky factor of the errors' covariance, entry by entry, so that any axes may follow."""
        rows: list[list[Array]] = []
        for i in range(len(self.correlated)):
            rows.append([])
            for j in range(i + 1):
                left = linked[RESIDUAL][i, j] - sum(a * b for a, b in zip(rows[i], rows[j], strict=False))
                rows[i].append(xp.sqrt(left) if i == j else left / rows[j][j])
        return rows
