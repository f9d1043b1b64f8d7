"""Turns SIGINT, SIGTERM and SIGHUP into exceptions that no library can swallow."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

_received: list[int] = []


class Terminated(BaseException):
    """Like KeyboardInterrupt, it passes through `except Exception`."""


def check() -> None:
    """Raises again, since Python drops an exception that meets a destructor or a callback."""
    if _received:
        _stop(_received.pop(), None)


def _stop(number: int, frame: object) -> NoReturn:
    _received.append(number)
    raise KeyboardInterrupt if number == signal.SIGINT else Terminated(signal.Signals(number).name)


@contextmanager
def _handled_by(handler: "Callable[[int, Any], object] | signal.Handlers") -> Iterator[None]:
    # A shell has background jobs ignore SIGINT, and nohup SIGHUP, which Windows lacks.
    optional = (getattr(signal, name) for name in ("SIGINT", "SIGHUP") if hasattr(signal, name))
    numbers = [signal.SIGTERM, *(n for n in optional if signal.getsignal(n) != signal.SIG_IGN)]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def _dropped_quietly() -> Iterator[None]:
    """Python would print a traceback for each exception that it drops. `check` reports ours."""
    previous = sys.unraisablehook

    def report(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type not in (KeyboardInterrupt, Terminated):
            previous(dropped)

    sys.unraisablehook = report
    try:
        yield
    finally:
        sys.unraisablehook = previous


@contextmanager
def stoppable() -> Iterator[None]:
    _received.clear()
    with _dropped_quietly(), _handled_by(_stop):
        yield
        check()


@contextmanager
def uninterrupted() -> Iterator[None]:
    with _handled_by(signal.SIG_IGN):
        check()
        yield
