"""The plots of the report. Each takes a `Result`, draws on `figure` or on a new one, and gives its Matplotlib axes."""

from distsens.report.plots.alternatives import alternatives
from distsens.report.plots.checks import predictive_check, start_decay, threshold, traces
from distsens.report.plots.estimates import estimates, risks, states, unit_effects
from distsens.report.plots.findings import effect, residuals, survival
from distsens.report.plots.prior_predictive import prior_predictive
from distsens.report.plots.priors import heat_map, influence, polar, prior_posterior

__all__ = [
    "alternatives",
    "effect",
    "estimates",
    "heat_map",
    "influence",
    "polar",
    "predictive_check",
    "prior_posterior",
    "prior_predictive",
    "residuals",
    "risks",
    "start_decay",
    "states",
    "survival",
    "threshold",
    "traces",
    "unit_effects",
]
