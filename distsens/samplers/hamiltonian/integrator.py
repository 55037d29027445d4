"""The split Hamiltonian integrator, for a density p that is nearly standard normal.

The energy is (x² + m²)/2 + U(x), where U(x) = −log p(x) − x²/2. The first part's motion is a rotation, which is
followed exactly, and only U kicks. One step of length ε is

    m ← m + (ε/2)(∇log p(x) + x)
    (x, m) ← (x cos ε + m sin ε,  m cos ε − x sin ε)
    m ← m + (ε/2)(∇log p(x) + x)

So its error grows with how far p is from normal, and hardly with the dimension. See Shahbaba, Lan, Johnson and Neal
(2014), Split Hamiltonian Monte Carlo.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.compiled import stored


class Evaluated(Protocol):
    """A position with the gradient of the log density there. Leading axes may hold a batch."""

    @property
    def position(self) -> Array: ...

    @property
    def gradient(self) -> Array: ...


P = TypeVar("P", bound=Evaluated)


def split_step(
    evaluate: Callable[[Array], P], point: P, momentum: Array, step: Array, *, centred: bool = True, tilt: Array = 0.0
) -> tuple[P, Array]:
    """The point and the momentum one step on. `step` is one length, or one for each member of the batch.

    Unless the density is `centred` on zero, no normal is split off it, and the step is the plain leapfrog.
    `tilt` moves that share of the step from the first kick to the second.
    """

    def kick(point: P, share: Array) -> Array:
        return step * share * (point.gradient + point.position if centred else point.gradient)

    position = point.position
    momentum = momentum + kick(point, 0.5 - tilt)
    if centred:
        cosine, sine = stored(xp.stack([xp.cos(step), xp.sin(step)]))
        position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
    else:
        position = position + step * momentum
    point = evaluate(position)
    return point, momentum + kick(point, 0.5 + tilt)
