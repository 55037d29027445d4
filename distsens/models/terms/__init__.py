"""The kinds of term that give a regression its random effects. `base.py` says what a term must offer."""

from distsens.models.terms import areas, memberships, processes, related, series, smooths, units
from distsens.models.terms.base import Finder

# Each finds the terms of its kind that a model asks for. Their parameters and effects come in this order.
KINDS: tuple[Finder, ...] = (
    units.find,
    areas.find,
    related.find,
    memberships.find,
    series.find,
    smooths.find,
    processes.find,
)
