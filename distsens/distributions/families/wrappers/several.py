"""Several responses in each row, each with a family and a predictor of its own.

They are independent given their predictors, but for the `correlated` ones, whose errors are jointly normal. That
density is a product of normals, one for each error given those before it: the recursion of a Cholesky factor.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed
from distsens.distributions.families.wrappers.composed import Composed
from distsens.distributions.families.wrappers.zeros import ZERO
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

    def predicted(self, key: str, predictor: Array) -> Linked:
        if key in self.names:
            return {key: predictor}
        name, _, of_response = key.rpartition("_")
        predicted = self.responses[name].predicted(of_response, predictor)
        return {f"{name}_{parameter}": value for parameter, value in predicted.items()}

    def for_base(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
        return eta + linked[self.asked], seen._replace(inputs=None), self._linked_of(self.asked, linked)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        total = sum(
            family.kernel(linked[name], seen.inputs[name], self._linked_of(name, linked))
            for name, family in self._independent()
        )
        return total - sum(innovation**2 for innovation in self._of_correlated(seen, linked)) / 2

    def is_normal_in(self, predictors: Collection[str]) -> bool:
        return all(family.is_normal for family in self.families) and set(predictors) <= set(self.names)

    def innovations(self, eta: Array, seen: Observed, linked: Linked) -> list[Array]:
        return self._of_correlated(seen, linked) + [
            family.innovations(linked[name], seen.inputs[name], self._linked_of(name, linked))[0]
            for name, family in self._independent()
        ]

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        normalisers = [
            family.normaliser(seen.inputs[name], self._linked_of(name, linked)) for name, family in self._independent()
        ]
        return sum(normalisers) - sum(xp.log(row[-1]) for row in self._root(linked))

    def constants(self, seen: Observed) -> np.ndarray:
        return np.sum([family.constants(seen.inputs[name]) for name, family in self.responses.items()], axis=0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """Equal streams give parts of one joint draw, whichever response is asked about."""
        of_errors, *by_response = rng.spawn(1 + len(self.names))
        if self.asked not in self.correlated:
            return super().draw(eta, seen, linked, by_response[self.names.index(self.asked)])
        eta, seen, of_base = self.for_base(eta, seen, linked)
        row = self._root(linked)[self.correlated.index(self.asked)]
        error = sum(entry * of_errors.standard_normal(eta.shape) for entry in row)
        return self.base.draw(eta + error, seen, of_base | {"precision": np.inf}, rng)

    def _independent(self) -> Iterator[tuple[str, Family]]:
        return ((name, family) for name, family in self.responses.items() if name not in self.correlated)

    def _of_correlated(self, seen: Observed, linked: Linked) -> list[Array]:
        """Each of their errors given those before it, standardised."""
        innovations: list[Array] = []
        for name, row in zip(self.correlated, self._root(linked), strict=True):
            explained = sum(entry * innovation for entry, innovation in zip(row, innovations, strict=False))
            innovations.append((seen.inputs[name].y - linked[name] - explained) / row[-1])
        return innovations

    def _linked_of(self, name: str, linked: Linked) -> Linked:
        if name in self.correlated:
            position = self.correlated.index(name)
            return {"precision": -xp.log(linked[RESIDUAL][position, position])}
        family = self.responses[name]
        parameters = [parameter.block.name for parameter in family.parameters] + [ZERO] * (ZERO in family.keys)
        return {parameter: linked[f"{name}_{parameter}"] for parameter in parameters}

    def _root(self, linked: Linked) -> list[list[Array]]:
        """The rows of the Cholesky factor of the errors' covariance, entry by entry, so that any axes may follow."""
        rows: list[list[Array]] = []
        for i in range(len(self.correlated)):
            rows.append([])
            for j in range(i + 1):
                unexplained = linked[RESIDUAL][i, j] - sum(a * b for a, b in zip(rows[i], rows[j], strict=False))
                rows[i].append(xp.sqrt(unexplained) if i == j else unexplained / rows[j][j])
        return rows
