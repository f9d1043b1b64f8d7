"""Compiles C++ into shared libraries, once per content."""

import ctypes
import fcntl
import hashlib
import subprocess
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "build" / "virtual-gpu"


def library(source, *flags, depends_on=""):
    """Loads `source`, compiled with g++. `depends_on` is the text of whatever it includes."""
    digest = hashlib.sha256(repr((source, flags, depends_on)).encode()).hexdigest()
    path = FOLDER / f"{digest[:20]}.so"
    FOLDER.mkdir(parents=True, exist_ok=True)
    with open(path.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # test workers start together
        if not path.exists():
            partial = path.with_suffix(".partial")
            command = ["g++", "-std=c++17", "-shared", "-fPIC", *flags, "-xc++", "-", "-o", partial]
            subprocess.run(command, input=source, text=True, check=True)
            partial.rename(path)
    return ctypes.CDLL(str(path))
