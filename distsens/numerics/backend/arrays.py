"""One array namespace, so that a density is written once and runs both on NumPy and in a compiled kernel.

`xp.exp(x)` is JAX's function if an argument is JAX's, and otherwise NumPy's, which compiles nothing. `xp.linalg` and
`xp.special` do the same for linear algebra and for SciPy's special functions; `linalg.py` has Cholesky factors.
Such code writes `total = total + term`, because NumPy's `+=` would change an argument or refuse to broadcast.
"""

from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from distsens.numerics.backend.lazy_jax import is_imported, jax
from distsens.numerics.backend.traced import TAPE, Traced, same, step

# A NumPy array in the driver, a JAX array or tracer inside a kernel: most functions here take either.
Array: TypeAlias = Any

# glibc hands freed memory back to the system, and NumPy then spends half its time on page faults for its temporaries.
# Once a block of nearly 32 MB has been freed, glibc keeps up to twice that. This one is never touched, and so is free.
np.empty(31 << 20, np.uint8)

_PLAIN = (np.ndarray, Traced, np.generic, int, float, str, type(None))


def in_jax(*arrays: Any) -> bool:
    """Whether any of these arrays, or any in these lists and dictionaries of them, is JAX's."""
    for array in arrays:
        if isinstance(array, _PLAIN):
            continue
        if isinstance(array, list | tuple | dict):
            if in_jax(*(array.values() if isinstance(array, dict) else array)):
                return True
        elif is_imported() and isinstance(array, jax.Array):
            return True
    return False


def is_taped() -> bool:
    """Whether NumPy's steps are being written down, to be replayed with other numbers."""
    return TAPE.get() is not None


def is_traced(*arrays: Any) -> bool:
    """Whether code may not branch on the numbers in these arrays, nor write to them."""
    return is_taped() or in_jax(*arrays)


def _either(for_numpy: Callable[..., Array], for_jax: str, *arguments: Any, **options: Any) -> Array:
    function = attrgetter(for_jax)(jax) if in_jax(*arguments, *options.values()) else for_numpy
    return function(*arguments, **options)


class _Namespace:
    def __init__(self, for_numpy: Any, for_jax: str, **parts: Any) -> None:
        self._for_numpy = for_numpy
        self._for_jax = for_jax
        vars(self).update(parts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as asked for by pickle and by inspection
            raise AttributeError(name)
        vars(self)[name] = partial(_either, getattr(self._for_numpy, name), f"{self._for_jax}.{name}")
        return vars(self)[name]

    def __reduce__(self) -> str:
        return "xp"


def _asarray(array: Any, *dtype: Any) -> Array:
    return array if isinstance(array, Traced) and not dtype else _either(np.asarray, "numpy.asarray", array, *dtype)


xp = _Namespace(
    np,
    "numpy",
    asarray=_asarray,
    linalg=_Namespace(np.linalg, "numpy.linalg"),
    special=_Namespace(scipy.special, "scipy.special"),
)


def stop_gradient(array: Array) -> Array:
    return jax.lax.stop_gradient(array) if in_jax(array) else step(same, lambda *_: (), array)


class custom_jvp:
    """As `jax.custom_jvp`, for a function that NumPy can run too. `in_numpy` may give it a quicker form there."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._for_numpy = function

    def in_numpy(self, function: Callable[..., Any]) -> None:
        self._for_numpy = function

    def defjvp(self, rule: Callable[..., Any]) -> None:
        self._state_rule = lambda function: function.defjvp(rule)

    def defjvps(self, *rules: Callable[..., Any]) -> None:
        self._state_rule = lambda function: function.defjvps(*rules)

    def __call__(self, *arguments: Any) -> Any:
        return (self._for_jax if in_jax(*arguments) else self._for_numpy)(*arguments)

    def __reduce__(self) -> str:
        return self._function.__name__

    @cached_property
    def _for_jax(self) -> Callable[..., Any]:
        function = jax.custom_jvp(self._function)
        self._state_rule(function)
        return function
