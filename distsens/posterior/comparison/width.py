"""What it means for a prior to be so many times as wide.

The parameter is stretched about the prior's centre, which is zero if it must be positive. For a covariance or a
precision it is the sds that are stretched. Degrees of freedom, shapes and correlations stay as they are.
"""

from collections.abc import Sequence

import numpy as np

from distsens.distributions.parameters import Block, Covariance, Precision
from distsens.distributions.priors.base import Prior


def widened(prior: Prior, block: Block, factor: float) -> np.ndarray:
    """The hyperparameters of the wider prior. The rule goes by their names, and so serves any family."""
    power = 2 if isinstance(block, Covariance) else -2 if isinstance(block, Precision) else 1
    names: Sequence[str] = prior.hyperparameter_names(block.terms)
    return np.array(
        [_widened(name, value, factor, power) for name, value in zip(names, prior.hyperparameters(), strict=True)]
    )


def _widened(name: str, value: float, factor: float, power: int) -> float:
    """`power` is that to which an sd is raised in the parameter."""
    key = name.partition("[")[0]
    if key.startswith("sd."):  # of a prior on the sds of a covariance
        key, power = key.removeprefix("sd."), 1
    if key == "meanlog":
        return value + power * np.log(factor)
    # A beta prior is bounded, and cannot be stretched. It is made worth fewer observations.
    return value * factor ** {"sd": 1, "cov": 2, "scale": power, "rate": -power, "a": -2, "b": -2}.get(key, 0)
