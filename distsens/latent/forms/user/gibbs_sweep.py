"""A Gibbs sweep that the user wrote, and the rehearsals that check it before any chain runs."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from distsens.distributions.parameters import Values, in_support
from distsens.errors import InputError, listed, quoted
from distsens.latent.forms.user.code import users_fault
from distsens.latent.forms.user.model import UserDensity
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.noise import Draw

REACHES = (1.0, -1.0, 0.3, -0.3, 2.0, -2.0, 0.1, -0.1)  # in prior sds
FILLERS = np.array([0.0, 1.0, -1.0, np.nan])


class PriorView:
    """A prior as a sweep sees it: the hyperparameters that the job states, and `log_density`."""

    def __init__(self, prior: Any) -> None:
        self._prior = prior
        self.unread = {field.name for field in fields(prior)} if prior.proper else set()

    def log_density(self, value: Array) -> Array:
        self.unread = set()
        return self._prior.log_density(value)

    def __getattr__(self, name: str) -> Array:
        known = [field.name for field in fields(self._prior)] if self._prior.proper else []
        if name not in known:
            raise AttributeError(f"this prior has no {name}; it has {listed([*known, 'log_density'])}")
        self.unread.discard(name)
        return jnp.asarray(getattr(self._prior, name))


@pytree
class UserSweep(UserDensity):
    accepts_or_rejects: bool = static()
    shapes_vary: bool = static()

    @property
    def has_density(self) -> bool:
        return "log_density" in self.code

    @property
    def conjugate(self) -> bool:
        return True

    @property
    def smooth(self) -> bool:
        return not self.accepts_or_rejects

    @property
    def fixed_shapes(self) -> bool:
        return not self.shapes_vary

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks)

    def views(self) -> dict[str, PriorView]:
        return {name: PriorView(prior) for name, prior in self.priors.items()}

    @property
    def can_sweep(self) -> bool:
        return True

    def sweep(self, values: Values, draw: Draw) -> Values:
        return jax.tree.map(jnp.asarray, self.code["sweep"](dict(values), self.views(), self.rows, draw))


def with_sweep(density: UserDensity, path: Path) -> UserSweep:
    model = UserSweep(**vars(density), accepts_or_rejects=False, shapes_vary=False)
    start, traced = model.guesses[0], dict[str, Any]()

    def rehearsal(model: UserSweep, values: Values, filler: Array) -> tuple[Values, list[Array]]:
        draw, views = Draw(None, filler=filler), model.views()
        drawn = model.code["sweep"](dict(values), views, model.rows, draw)
        _check_returned(drawn, start, path)
        traced.update(views=views, draw=draw)
        return drawn, [site.gamma_shape for site in draw.sites if site.kind == "gamma"]

    with users_fault(path, ", in a first sweep"):
        compiled = jax.jit(rehearsal)
        drawn, shapes = jax.device_get(compiled(model, start, FILLERS[0]))
        # A shape that moves with the noise or the state, or catches a NaN from them, changes along a chain.
        others = [compiled(model, jax.tree.map(lambda x, f=f: x * (1 + f / 4), drawn), f)[1] for f in FILLERS[1:]]
    for block in model.layout.blocks:
        if not (np.isfinite(drawn[block.name]).all() and in_support(block, drawn[block.name])):
            raise InputError(
                f"In {path.name}, a first sweep gave {quoted(block.name)} a value that its kind cannot have. "
                "Check its conditional, and the starting values."
            )
    if not traced["draw"].sites:
        raise InputError(f"In {path.name}, sweep never calls draw. Take every random number from that argument.")
    if unread := [f"{name}.{key}" for name, view in traced["views"].items() for key in sorted(view.unread)]:
        raise InputError(
            f"In {path.name}, sweep never reads {listed(unread)}, so it cannot be following those priors. Take them "
            'from its second argument, as in priors["coef"].mean.'
        )
    vary = not all(np.array_equal(a, b) for other in others for a, b in zip(shapes, other, strict=True))
    if not model.has_density:
        model = replace(model, guesses=_spread(model))
    return replace(model, accepts_or_rejects=traced["draw"].accepts_or_rejects, shapes_vary=vary)


def _spread(model: UserSweep) -> list[Values]:
    """With no search for modes, only starts as far apart as the priors allow give R-hat a chance to see them."""
    start, thrown = model.guesses[0], (model.guesses[1:] * len(REACHES))[: len(REACHES)]
    for block in model.layout.blocks:
        prior = model.priors.get(block.name)
        if block.support == "real" and prior and prior.proper:
            locations = ~prior.positive() if hasattr(prior, "dist") else slice(len(block.terms))
            sd = (np.diag(prior.fisher())[locations] ** -0.5).reshape(start[block.name].shape)
            thrown = [
                values | {block.name: start[block.name] + reach * sd}
                for values, reach in zip(thrown, REACHES, strict=True)
            ]
    return [start, *thrown]


def _check_returned(drawn: Any, start: Values, path: Path) -> None:
    if not isinstance(drawn, dict) or drawn.keys() != start.keys():
        raise InputError(f"In {path.name}, sweep must return a dict with a new value for each of {listed(start)}.")
    for name, value in start.items():
        if jnp.shape(drawn[name]) != value.shape:
            raise InputError(
                f"In {path.name}, sweep gives {quoted(name)} the shape {jnp.shape(drawn[name])}, but it is declared "
                f"with {value.shape}. Make them agree."
            )
