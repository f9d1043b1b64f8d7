"""Lets the tensors that a checkpoint recomputes be read twice, and drops them after each pass.

A checkpoint keeps each under a handle for the running pass, gives it out once, and then clears the
handle. So a rule could not read it before its node does. And a pass that stops early, as a replay
does, would leave the others in memory. torch has no public way to change either.
"""

from __future__ import annotations

import threading
from collections import UserDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from fastjl.torch.private import CheckpointHolder, at_end_of_pass, current_pass


class _Peek(threading.local):
    afterwards: list[Callable[[], object]] | None = None  # a list while this thread peeks


_peek, _lock, _users = _Peek(), threading.Lock(), 0


class _Handles(UserDict[Any, Any]):
    def __init__(self, holder: object) -> None:
        self.data = vars(holder)["handles"]

    def __setitem__(self, task: Any, handle: Any) -> None:
        if handle is not None or _peek.afterwards is None:
            self.data[task] = handle
        if handle is None:
            return
        drop = partial(self.data.pop, task, None)
        if task == current_pass():
            at_end_of_pass(drop)
        elif _peek.afterwards is not None:  # outside a pass, each reading is a task of its own
            _peek.afterwards.append(drop)


def _set_handles(holder: object, handles: object) -> None:
    vars(holder)["handles"] = handles


@contextmanager
def watched() -> Iterator[None]:
    """Other threads' passes go on as usual meanwhile."""
    global _users
    with _lock:
        _users += 1
        CheckpointHolder.handles = property(_Handles, _set_handles)  # type: ignore[assignment]
    try:
        yield
    except RuntimeError as error:
        if "selective activation checkpoint" not in str(error):
            raise
        raise RuntimeError(
            "a selective checkpoint allows only one backward pass, and GradientSketch needs more; "
            "leave out its context_fn"
        ) from error
    finally:
        with _lock:
            _users -= 1
            if not _users:
                del CheckpointHolder.handles  # type: ignore[misc]


@contextmanager
def peeking() -> Iterator[None]:
    """Within `watched`, what is read here stays there for its node."""
    drops: list[Callable[[], object]] = []
    _peek.afterwards = drops
    try:
        yield
    finally:
        _peek.afterwards = None
        for drop in drops:
            drop()
