"""Ctrl-C at any moment ends the work with KeyboardInterrupt, and never with a crash.

Python raises an interrupt wherever the main thread happens to be. In an import, that can abort a half-loaded extension.
While JAX compiles, it leaves the compiler's thread running, to crash when Python exits. So at those moments an
interrupt is put off until they are over, unless it is repeated.
"""

import atexit
import inspect
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

INTERRUPTED = 130
IMPORTING, COMPILING = "_find_and_load", "backend_compile_and_load"  # the functions in which Python and JAX do these
RETRY_SECONDS = 0.05


class _Handler:
    def __init__(self, *delicate: str) -> None:
        self.received: int | None = None
        self._delicate = delicate
        self._is_waiting = False
        self._depth_at_start = self._depth(inspect.currentframe())  # the user's script may itself be an import
        self._usual_hook = sys.unraisablehook

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.received = number
        if self._is_waiting or self._depth(frame) <= self._depth_at_start:
            raise KeyboardInterrupt
        self._send_later()

    def on_unraisable(self, dropped: Any) -> None:
        """Python drops an interrupt that lands in a destructor or in JAX's garbage hook, so that is sent again."""
        if self.received and issubclass(dropped.exc_type, KeyboardInterrupt):
            self._send_later()
        else:
            self._usual_hook(dropped)

    def _depth(self, frame: FrameType | None) -> int:
        frames = traceback.walk_stack(frame) if frame else ()
        return sum(outer.f_code.co_name in self._delicate for outer, _ in frames)

    def _send_later(self) -> None:
        self._is_waiting = True
        timer = threading.Timer(RETRY_SECONDS, self._send, [self.received])
        timer.daemon = True
        timer.start()

    def _send(self, number: int) -> None:
        """A signal ends a wait only in the thread that gets it. Windows cannot aim one, so there a wait ends first."""
        self._is_waiting = False
        if hasattr(signal, "pthread_kill") and (main := threading.main_thread().ident):
            signal.pthread_kill(main, number)
        else:
            signal.raise_signal(number)


class _CommandHandler(_Handler):
    """A command need not wait for the compiler, because it can leave without shutting Python down."""

    def __call__(self, number: int, frame: FrameType | None) -> None:
        atexit.unregister(_leave)
        atexit.register(_leave)  # the last to be registered runs first
        super().__call__(number, frame)


def _leave() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(INTERRUPTED)


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """Makes Ctrl-C safe during a Python function's call. A program that handles Ctrl-C itself is left to do so."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    usual_hook = sys.unraisablehook
    handler = _Handler(IMPORTING, COMPILING)
    try:
        signal.signal(signal.SIGINT, handler)
        sys.unraisablehook = handler.on_unraisable
        yield
    finally:
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)


def stop_on_signals() -> None:
    """For the rest of a command, Ctrl-C and SIGTERM raise KeyboardInterrupt, and the exit status is then 130."""
    if isinstance(signal.getsignal(signal.SIGTERM), _CommandHandler):
        return
    handler = _CommandHandler(IMPORTING)
    sys.unraisablehook = handler.on_unraisable
    signal.signal(signal.SIGTERM, handler)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # as a shell leaves it for a job in the background
        signal.signal(signal.SIGINT, handler)


def was_interrupted() -> bool:
    """Whether a command has had a signal. A library may have turned its KeyboardInterrupt into another error."""
    handler = signal.getsignal(signal.SIGTERM)
    return isinstance(handler, _CommandHandler) and handler.received is not None
