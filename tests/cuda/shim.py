"""Builds CUDA source for the CPU, and runs its kernels."""

import ctypes
import fcntl
import hashlib
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "shim"
MODES = {
    "plain": ["-O1"],
    "traced": ["-O1", "-fsanitize=thread"],
    "sanitized": ["-O0", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
}
LOCK = threading.Lock()  # there is one set of fibers


def _built(source, flags, libraries=()):
    key = repr((source, flags, libraries, (HERE / "shim.h").read_text()))
    library = BUILD / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.so"
    BUILD.mkdir(parents=True, exist_ok=True)
    with open(library.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not library.exists():
            unit, partial = library.with_suffix(".o"), library.with_suffix(".partial")
            common = ["g++", "-std=c++17", "-fPIC", "-fno-strict-aliasing", "-fcf-protection=none"]
            command = [*common, *flags, f"-I{HERE}", "-c", "-xc++", "-", "-o", unit]
            subprocess.run(command, input=source, text=True, check=True)
            linked = [flag for flag in flags if flag.startswith("-fsanitize=address")]
            subprocess.run(["g++", "-shared", *linked, unit, *libraries, "-o", partial], check=True)
            partial.rename(library)
    return str(library)


@cache
def _runtime_path():
    return _built((HERE / "shim_runtime.cpp").read_text(), ["-O2"])


@cache
def runtime():
    return ctypes.CDLL(_runtime_path())


def counter(name):
    return ctypes.c_long.in_dll(runtime(), f"shim_{name}")


@cache
def module(source, mode):
    """The source as shipped, except that a shared array becomes an allocation of the shim's."""
    declaration = r"__shared__ (\w+) (\w+)\[(.+?)\];"
    source = re.sub(declaration, r"\1* const \2 = (\1*)shim_shared(sizeof(\1) * (\3));", source)
    exports = (f"SHIM_EXPORT({name})" for name in re.findall(r"^KERNEL (\w+)", source, re.M))
    text = "\n".join(['#include "shim.h"', source, *exports])
    return ctypes.CDLL(_built(text, MODES[mode], (_runtime_path(),)))


def signature(library, kernel):
    text = ctypes.create_string_buffer(512)
    getattr(library, f"describe_{kernel}")(text)
    return text.value.decode().split()


def launch(library, kernel, blocks, threads, arguments, watched):
    """Takes each argument's bytes. Returns the traffic to each watched range, and shared bytes."""
    buffers = [ctypes.create_string_buffer(argument) for argument in arguments]
    pointers = (ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers))
    traffic = [ctypes.c_long() for _ in watched]
    with LOCK:
        for bounds, count in zip(watched, traffic, strict=True):
            runtime().shim_watch(*map(ctypes.c_size_t, bounds), ctypes.byref(count))
        run = getattr(library, f"launch_{kernel}")
        status = run(pointers, ctypes.c_long(blocks), ctypes.c_long(threads))
        shared_bytes = runtime().shim_shared_bytes()
    if status:
        raise RuntimeError(
            f"not all threads of {kernel} reach a {('shuffle', 'barrier')[status - 1]}"
        )
    return [count.value for count in traffic], shared_bytes
