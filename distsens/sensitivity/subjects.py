"""A prior together with posterior draws of what it stands on: all that its analysis needs, whoever made the draws."""

from dataclasses import dataclass, replace

import numpy as np

from distsens.distributions.priors.base import Prior
from distsens.distributions.priors.centred import Centred, subject_values
from distsens.distributions.priors.elementwise import Elementwise
from distsens.distributions.priors.on_sd import label
from distsens.models.model import Model
from distsens.models.protocols import named_priors
from distsens.numerics.draws import Draws

MOST_PARTS = 200


@dataclass(frozen=True)
class Subject:
    name: str
    terms: tuple[str, ...]
    prior: Prior
    values: np.ndarray
    term: str | None = None  # for one entry of a vector

    @property
    def title(self) -> str:
        return self.name if self.term is None else f"{self.name}[{self.term}]"

    @property
    def hyperparameter_names(self) -> list[str]:
        return [f"{self.name}.{key}" for key in self.prior.hyperparameter_names(self.terms)]

    def parts(self) -> list["Subject"]:
        """One for each entry of a vector whose entries are independent, as they are or once centred."""
        prior, values = self.prior, self.values
        if isinstance(prior, Centred):
            prior, values = prior.base, prior.centre(values)
        if not isinstance(prior, Elementwise) or len(self.terms) > MOST_PARTS:
            return []
        return [
            replace(self, terms=(term,), prior=prior.entry(position), values=values[:, position], term=term)
            for position, term in enumerate(self.terms)
        ]

    def log_ratios(self, rows: np.ndarray) -> np.ndarray:
        """Of the priors with these hyperparameters to this one: (rows, draws)."""
        log_densities = self.prior.log_densities(np.vstack([self.prior.hyperparameters(), rows]), self.values)
        return log_densities[1:] - log_densities[0]


def subjects_of(model: Model, draws: Draws) -> list[Subject]:
    """The prior of the units' dispersions is left out, since a run keeps no draws of those."""
    values = model.layout.read(draws.values)
    return [
        Subject(label(name, prior), terms, prior, subject_values(prior, name, values))
        for name, terms, prior in named_priors(model)
        if name in values
    ]
