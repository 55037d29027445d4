"""Takes out of a function the steps that do not depend on its argument.

XLA does that for a loop by itself, but not for the derivatives of those steps.
"""

from collections.abc import Callable
from typing import Any

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax


def hoisted(function: Callable[[Array], Array], example: Array) -> tuple[list[Array], Any]:
    """The numbers that a function works out before it reads its argument, and the rest of it.

    The rest is a pytree, which is called with the argument and then those numbers.
    """
    from jax.extend.core import Literal

    traced = jax.make_jaxpr(function)(example)

    def run(steps: list[Any], known: dict[Any, Array]) -> list[Any]:
        """Takes each step whose inputs are known, and returns the others."""
        left = []
        for step in steps:
            inputs = [atom.val if isinstance(atom, Literal) else known.get(atom) for atom in step.invars]
            if any(given is None for given in inputs):
                left.append(step)
                continue
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
            known.update(zip(step.outvars, outputs if step.primitive.multiple_results else [outputs], strict=True))
        return left

    before = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    later_steps = run(traced.jaxpr.eqns, before)

    def rest(argument: Array) -> Array:
        known = before | {traced.jaxpr.invars[0]: argument}
        run(later_steps, known)
        return known[traced.jaxpr.outvars[0]]

    converted, numbers = jax.closure_convert(rest, example)
    return numbers, jax.tree_util.Partial(converted)
