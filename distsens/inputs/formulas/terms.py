"""A right side as it has been read: sums of products of variables, and unit terms."""

from dataclasses import dataclass

from distsens.inputs.formulas.expressions import Variable

Term = tuple[str, ...]  # the keys of the variables that are multiplied; none for the intercept


@dataclass(frozen=True)
class Terms:
    """A right side written out as a sum, lower orders first, and the variables that its keys (v0, v1, …) stand for."""

    expanded: tuple[Term, ...]
    variables: dict[str, Variable]

    @property
    def name(self) -> str:
        return " + ".join(":".join(self.variables[key].name for key in term) or "1" for term in self.expanded)


@dataclass(frozen=True)
class UnitTerm:
    terms: Terms
    grouping: tuple[Variable, ...]
    correlated: bool
    label: str = ""  # from (x | label | unit). Terms with the same label share one covariance, across formulas too
