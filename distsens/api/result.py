"""The result that the Python functions give: a run, with the methods that need the layers above it."""

from typing import Any

from distsens.numerics.draws import WIDTH
from distsens.runs.results.result import Run


class Result(Run):
    """The tables of a run, and `info`, the contents of its run.json. Look at `verdict` first.

    Example:
        result = distsens.fit("sales.csv", "y ~ x + (1 | store)")
        print(result)
    """

    def describe(self, width: float = WIDTH) -> str:
        """Gives what `print` shows: the verdict, the estimates with intervals of this width, and the priors."""
        from distsens.report.terminal import as_text

        return as_text(self, width)

    def __str__(self) -> str:
        return self.describe()

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        log_prior: bool = False,
        posterior_predictive: bool = False,
        seed: int = 1,
    ) -> Any:
        """Gives the draws as ArviZ takes them.

        Args:
            log_likelihood: Whether to add each observation's log likelihood, which ArviZ's LOO needs.
            log_prior: Whether to add the log priors, which its power-scaling sensitivity needs too.
            posterior_predictive: Whether to add a new outcome of each observation at every draw.
            seed: For the unit effects, which are drawn again or integrated out.

        Example:
            arviz.loo(result.to_arviz(log_likelihood=True))
        """
        from distsens.posterior.comparison.cross_validation import log_likelihoods
        from distsens.posterior.for_arviz import to_arviz
        from distsens.posterior.observations import predictive

        outcomes = predictive(self, seed) if posterior_predictive else None
        return to_arviz(self, log_likelihoods(self, seed) if log_likelihood else None, outcomes, log_prior=log_prior)

    def _repr_html_(self) -> str:
        from distsens.report.markup import rendered

        return rendered("notebook.html", self, WIDTH)


def result_from(run: Run) -> Result:
    return Result(**vars(run))
