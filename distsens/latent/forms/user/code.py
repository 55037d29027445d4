"""Loads a user's model file, carries its functions to workers, and reports its faults by their own lines."""

import sys
import traceback
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from distsens.errors import InputError
from distsens.numerics.backend.lazy_jax import jax, load

FUNCTIONS = ("unit_log_density", "log_density", "sweep")
MODULE = "distsens_user_model"
_LOADED: dict[bytes, dict[str, Callable[..., Any]]] = {}


@dataclass(frozen=True)
class UserCode:
    """The functions by value, with all that they refer to. Equal code compiles once on a worker."""

    pickled: bytes = field(repr=False)
    files: tuple[Path, ...] = field(compare=False)

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return self._functions()[name]

    def __contains__(self, name: str) -> bool:
        return name in self._functions()

    def _functions(self) -> dict[str, Callable[..., Any]]:
        if self.pickled not in _LOADED:
            _LOADED[self.pickled] = cloudpickle.loads(self.pickled)
        return _LOADED[self.pickled]


def load_file(path: Path) -> tuple[dict[str, Any], UserCode]:
    """Runs the file. Gives its global names, and its functions."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}. Check [model] file.") from None
    load()  # so that the file's own constants are made in float64
    module = types.ModuleType(MODULE)
    module.__file__ = str(path)
    with users_fault(path), _neighbours_by_value(path.parent):
        sys.modules[MODULE] = module
        try:
            exec(compile(source, path, "exec"), vars(module))
        finally:
            del sys.modules[MODULE]
        for neighbour in _neighbours(path.parent):
            cloudpickle.register_pickle_by_value(neighbour)
        functions = {name: vars(module)[name] for name in FUNCTIONS if name in vars(module)}
        code = UserCode(
            cloudpickle.dumps(functions),
            (path, *(Path(str(neighbour.__file__)) for neighbour in _neighbours(path.parent))),
        )
    _LOADED[code.pickled] = functions  # the originals, because pickling loses the file that their lines are in
    return vars(module), code


@contextmanager
def users_fault(path: Path, circumstance: str = "") -> Iterator[None]:
    """Turns an exception into one message that names the last line of the user's that it passed."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if isinstance(error, FloatingPointError):
            what = "the result is not a finite number"
        else:
            text = error.msg if isinstance(error, SyntaxError) else str(error).strip().partition("\n")[0]
            what = f"{type(error).__name__}: {text.rstrip('.')}"
        if isinstance(error, jax.errors.JAXTypeError):
            what += ". Use jax.numpy, and jnp.where in place of if"
        raise InputError(f"In {_line(error, path)}{circumstance}: {what}.") from None


def _line(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    cause: BaseException | None = error
    while cause is not None:  # for a gradient, JAX keeps the user's frames in the cause
        frames = [
            frame for frame in traceback.extract_tb(cause.__traceback__) if Path(frame.filename).parent == path.parent
        ]
        if frames:
            return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno} (`{frames[-1].line}`)"
        cause = cause.__cause__ or cause.__context__
    return path.name


def _neighbours(folder: Path) -> list[types.ModuleType]:
    """The imported modules and packages that lie beside the model's file, where workers cannot find them."""
    modules = []
    for name, module in list(sys.modules.items()):
        places = (str(folder / f"{name}.py"), str(folder / name / "__init__.py"))
        if name != "distsens" and getattr(module, "__dict__", {}).get("__file__") in places:
            modules.append(module)
    return modules


@contextmanager
def _neighbours_by_value(folder: Path) -> Iterator[None]:
    """Afterwards forgets those that the file imported, so that an edit to one is seen by the next run."""
    before = {module.__name__ for module in _neighbours(folder)}
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for module in _neighbours(folder):
            if module.__name__ in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.unregister_pickle_by_value(module)
            if module.__name__ not in before:
                for name in [name for name in sys.modules if name.partition(".")[0] == module.__name__]:
                    del sys.modules[name]
