"""Every module that the launcher can ask for compiles under NVRTC, as CuPy would compile it."""

import io
import re
from functools import cache

import pytest

from fastjl.backends.cuda import kernels

pytestmark = pytest.mark.virtual
ARCHITECTURES = (75, 80, 86, 90, 100, 120)
SHARED_WITHOUT_OPT_IN = 48 * 1024  # under every architecture's limit
every_variant = pytest.mark.parametrize(
    "variant", kernels.VARIANTS, ids=lambda v: "-".join(map(str, v))
)


def compiled(source, architecture, method):
    """The code and NVRTC's log. CuPy's public way to compile needs a device."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    target = f"-arch={'sm' if method == 'cubin' else 'compute'}_{architecture}"
    options = (*assemble_cupy_compiler_options(kernels.OPTIONS), "-ftz=true", target)
    log = io.StringIO()
    program = _NVRTCProgram(source, "fastjl.cu", method=method)
    code, _ = program.compile((*options, "--ptxas-options=-v", "--no-cache"), log)
    return code, log.getvalue()


@cache
def entries(variant):
    ptx = compiled(kernels.source(variant), 80, "ptx")[0].decode()
    return {text.split("(")[0]: text for text in ptx.split(".entry ")[1:]}


# Every variant on sm_80. On the others, each kernel in its commonest and its largest form.
TARGETS = [
    (variant, architecture)
    for variant in kernels.VARIANTS
    for architecture in ARCHITECTURES
    if architecture == 80 or variant[1:] != ("float", 16)
    if architecture == 80
    or variant[1:] != ("double", 4)
    or variant._replace(kept=16) not in kernels.VARIANTS
]


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "architecture"), TARGETS, ids=str)
def test_compiles_without_spills(variant, architecture):
    _, log = compiled(kernels.source(variant), architecture, "cubin")
    assert "warning" not in log
    assert set(re.findall(r"Compiling entry function '(\w+)'", log)) == set(
        kernels.KERNELS[variant.file]
    )
    local_memory = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)
    assert len(local_memory) >= 3 * len(kernels.KERNELS[variant.file])
    assert set(local_memory) == {"0"}, log
    assert all(int(size) <= SHARED_WITHOUT_OPT_IN for size in re.findall(r"(\d+) bytes smem", log))


@every_variant
def test_loads_are_16_bytes_wide_and_nothing_is_atomic(variant):
    for name, text in entries(variant).items():
        assert not re.search(r"\s(atom|red)\.", text)
        if name.endswith(("_forward", "_tiles", "_pad")):
            width = r"v4\.[fbu]32" if variant.real == "float" else r"v2\.[fbu]64"
            assert re.search(rf"ld\.global(\.nc)?\.{width}", text)


def test_a_source_that_only_gcc_accepts_fails():
    from cupy.cuda.compiler import CompileException

    with pytest.raises(CompileException, match="M_PI"):
        compiled(kernels.source(kernels.VARIANTS[0]) + "__device__ double pi = M_PI;", 80, "ptx")
