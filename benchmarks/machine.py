"""What a benchmark records of the machine that it ran on."""

import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

from fastjl.backends import cpu

# OpenBLAS's kernels that use an instruction set, under our name for that set.
_AVX512_KERNELS = "skylakex", "cooperlake", "sapphirerapids"
_BEST_BLAS_KERNELS = {"avx512": _AVX512_KERNELS, "avx2": ("haswell", "zen", *_AVX512_KERNELS)}


class LesserBlas(RuntimeError):
    """A peer would be timed on a slower kernel than it has for this CPU."""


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


def blas_libraries() -> list[dict[str, Any]]:
    """Those that are loaded, each with the kernel that it has chosen."""
    from threadpoolctl import threadpool_info

    return [
        {
            "library": each["internal_api"],
            "of": Path(each["filepath"]).parent.name,
            "version": each["version"],
            "kernel": each.get("architecture"),
        }
        for each in threadpool_info()
        if each["user_api"] == "blas"
    ]


def require_best_blas() -> None:
    instructions = cpu.usable_kernels()[0]
    best = _BEST_BLAS_KERNELS.get(instructions, ())
    for each in blas_libraries():
        if best and each["library"] == "openblas" and str(each["kernel"]).lower() not in best:
            raise LesserBlas(
                f"the OpenBLAS in {each['of']} runs its {each['kernel']} kernel on a CPU with "
                f"{instructions}, which would slow the peers. Unset OPENBLAS_CORETYPE and "
                f"OPENBLAS_L2_SIZE for this command, or set OPENBLAS_CORETYPE={best[0]}"
            )
