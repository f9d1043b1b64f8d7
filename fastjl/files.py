"""Writes a file whole or not at all, and lends temporary ones."""

import glob
import io
import os
import platform
import secrets
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray


@contextmanager
def replaced_atomically(path: "str | os.PathLike[str]") -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only if the block succeeds."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"cannot write {os.fspath(path)}: it exists and is not a regular file")
    folder, temporary = os.path.dirname(target), ""
    try:
        while True:
            name = f"{_prefix_for_this_host()}{secrets.token_hex(8)}.partial"
            file = open(temporary := os.path.join(folder, name), "xb")  # noqa: SIM115
            is_locked = _lock(file)  # tells `abandoned_files` that its writer is alive
            if is_locked is not False and os.path.exists(temporary):
                break
            file.close()  # another run took it for abandoned, in the moment before the lock
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            if not is_locked:  # as on Windows, which cannot rename an open file
                file.close()
            os.replace(temporary, target)
    except OSError as error:
        if error.errno and error.filename in (None, temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def abandoned_files(beside: str) -> Iterator[tuple[str, bool]]:
    """Partial files that nobody here is writing, each with whether that is sure to be everybody.

    A network's file system may not show another host's locks.
    """
    folder = glob.escape(os.path.dirname(os.path.realpath(beside)))
    for path in sorted(glob.glob(os.path.join(folder, ".fastjl-*.partial"))):
        with suppress(OSError), open(path, "r+b") as file:
            if (is_locked := _lock(file)) is not False:
                is_ours = os.path.basename(path).startswith(_prefix_for_this_host())
                yield path, is_ours and bool(is_locked)


def _prefix_for_this_host() -> str:
    return f".fastjl-{zlib.crc32(platform.node().encode()):08x}-"


def _lock(file: IO[bytes]) -> bool | None:
    """Until it is closed. False if somebody else has it, and None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


class Scratch:
    """A temporary file, whose errors name its folder."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def write_at(self, offset: int, values: "NDArray[Any] | bytes") -> None:
        waiting = memoryview(values if isinstance(values, bytes) else values.view(np.uint8).data)
        try:
            self.file.seek(offset)
            while waiting:
                waiting = waiting[self.file.write(waiting) :]
        except OSError as error:
            problem = f"{error.strerror} in the temporary folder; TMPDIR can name another"
            raise OSError(error.errno, problem, tempfile.gettempdir()) from error

    def read_at(self, offset: int, size: int) -> bytes:
        self.file.seek(offset)
        found = self.file.read(size)
        while len(found) < size and (more := self.file.read(size - len(found))):
            found += more
        return found


@contextmanager
def scratch_file(in_memory: bool = False) -> Iterator[Scratch]:
    # With no buffer, closing it has nothing left to write, and so cannot fail.
    with io.BytesIO() if in_memory else tempfile.TemporaryFile(buffering=0) as file:
        yield Scratch(file)
