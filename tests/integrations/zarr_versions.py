"""What the installed Zarr can write. The oldest NumPy allows only Zarr 2."""

import pytest
import zarr

HAS_ZARR_3 = not zarr.__version__.startswith("2.")
ZARR_FORMATS = [2, pytest.param(3, marks=pytest.mark.skipif(not HAS_ZARR_3, reason="needs Zarr 3"))]
