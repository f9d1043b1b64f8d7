"""Keeps what `fastjl embed` would overwrite and could not make again."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

from fastjl.cli.readers.numpy_files import npy_header
from fastjl.cli.readers.source import explained
from fastjl.operators.operator import Operator
from fastjl.operators.storage import Saved, load_with_columns


def worth_keeping(target: str, operator_path: str, new: Saved) -> dict[str, str]:
    """The files that must not be lost, each with the reason."""
    earlier = None
    with suppress(OSError, ValueError):
        earlier = load_with_columns(operator_path) if os.path.isfile(operator_path) else None
    reasons = {}
    is_ours = earlier and _was_embedded(target, operator_path, earlier.operator)
    if _has_content(target) and not is_ours:
        reasons[target] = "fastjl did not write it"
    is_same = earlier and repr(earlier.operator) == repr(new.operator)
    if _has_content(operator_path) and not (
        earlier and is_same and earlier.columns in (None, new.columns)
    ):
        reasons[operator_path] = "earlier embeddings may depend on it"
    return reasons


def _has_content(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def _was_embedded(target: str, operator_path: str, operator: Operator) -> bool:
    """We write the operator last. So a later change to the array is somebody else's."""
    try:
        with open(target, "rb") as file, explained(target):
            shape, _, dtype = npy_header(file)
    except (OSError, ValueError):
        return False
    is_older = os.stat(target).st_mtime_ns <= os.stat(operator_path).st_mtime_ns
    return is_older and shape[-1:] == operator.shape[:1] and dtype.kind in "fc"


@contextmanager
def backed_up(paths: list[str]) -> Iterator[dict[str, str]]:
    """Gives each file a second name, which stays only if the block succeeds."""
    names: dict[str, str] = {}
    try:
        for path in paths:
            # A name that no pattern such as *.npy will pick up as input.
            candidates = (f"{path}.backup-{number}" for number in count(1))
            names[path] = next(name for name in candidates if not os.path.lexists(name))
            try:
                os.link(os.path.realpath(path), names[path])
            except FileExistsError:
                del names[path]  # somebody else's, as of just now
                raise
            except OSError:  # this file system has no hard links
                shutil.copy2(path, names[path])
        identities = {path: os.stat(path).st_ino for path in paths}
    except BaseException:
        _remove(list(names.values()))
        raise
    try:
        yield names
    except BaseException:
        _remove([names[path] for path in paths if os.stat(path).st_ino == identities[path]])
        raise


def _remove(paths: list[str]) -> None:
    for path in paths:
        with suppress(OSError):
            os.unlink(path)
