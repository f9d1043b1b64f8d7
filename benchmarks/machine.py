"""What a benchmark records of the machine that it ran on."""

import platform
import re
from importlib import metadata
from pathlib import Path


def version_of(package: str) -> str | None:
    """None if it is not installed. Only the sections that use a peer need it."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def cpu_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return model[1] if model else platform.processor()
