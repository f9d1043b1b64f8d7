"""The attributes by which netCDF, and xarray in Zarr, pack numbers and mark missing ones."""

import base64
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastjl.stored.blocks import Index, StoredArray, first_place

# What netCDF leaves in entries that were never written. Bytes have no value to spare for that.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}

Test = Callable[[NDArray[Any]], NDArray[np.bool_]]


def text_of(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def unpacked(raw: StoredArray, attributes: Mapping[str, Any], is_netcdf: bool) -> StoredArray:
    """The numbers that `raw` stands for. Reading a missing one raises."""
    if raw.dtype.kind not in "iuf":
        return raw
    stored = raw.dtype
    if stored.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true":
        stored = np.dtype(stored.str.replace("i", "u"))
    tests = _tests_for_missing(attributes, raw.dtype, stored, is_netcdf)
    names = [name for name in ("scale_factor", "add_offset") if name in attributes]
    packing = {name: _numbers(attributes, name, 1)[0] for name in names}
    if not tests and not packing and stored == raw.dtype:
        return raw
    dtype = np.result_type(stored, *(each.dtype for each in packing.values()), np.float32)

    def unpack(block: NDArray[Any], index: Index) -> NDArray[Any]:
        block = block.view(stored)
        for reason, is_missing in tests.items():
            if (missing := is_missing(block)).any():
                raise ValueError(
                    f"entry {first_place(missing, index)} is missing: it {reason}. Fill or drop "
                    "missing values first, as with xarray's fillna() or dropna()"
                )
        if packing:
            block = np.multiply(block, packing.get("scale_factor", 1), dtype=dtype)
            block += packing.get("add_offset", 0)
        return block

    return raw.converted(dtype if packing else stored, unpack)


def _tests_for_missing(
    attributes: Mapping[str, Any], raw: Any, stored: Any, is_netcdf: bool
) -> dict[str, Test]:
    def limits(name: str, count: int | None = None) -> NDArray[Any]:
        values = _numbers(attributes, name, count)
        if raw.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(raw)
        is_unsigned = stored != raw and values.dtype.kind == "i" and (values < 0).any()
        return values.astype(raw).view(stored) if is_unsigned else values

    def among(values: NDArray[Any]) -> Test:
        return lambda block: np.logical_or.reduce([block == value for value in values])

    tests: dict[str, Test] = {}
    for name in ("_FillValue", "missing_value"):
        # NaN needs no test, since it reaches the result.
        if name in attributes and not np.isnan(values := limits(name)).all():
            tests[f"holds the {name}, {', '.join(map(str, values))}"] = among(values)
    default = _DEFAULT_FILLS.get(raw.str[1:])
    if is_netcdf and "_FillValue" not in attributes and default:
        is_marked = among(np.array([default], raw).view(stored))
        tests["was never written"] = lambda block: _unwritten(is_marked(block), raw.kind)
    if "valid_range" in attributes:
        low, high = limits("valid_range", 2)
        tests["lies outside the valid_range"] = lambda block: (block < low) | (block > high)
    if "valid_min" in attributes:
        tests["is below the valid_min"] = lambda block: block < limits("valid_min", 1)[0]
    if "valid_max" in attributes:
        tests["is above the valid_max"] = lambda block: block > limits("valid_max", 1)[0]
    return tests


def _unwritten(marked: NDArray[np.bool_], kind: str) -> NDArray[np.bool_]:
    """An integer may hold the mark as a value, as a saturated pixel does.

    So there it counts only where it fills a whole item of the block, or the end of another axis.
    """
    if kind == "f" or not marked.any():
        return marked
    found = np.zeros_like(marked)
    if marked.ndim < 2:
        found[-2:] = marked.size > 1 and marked[-2:].all()
        return found
    if marked[0].size > 1:
        found[marked.reshape(len(marked), -1).all(1)] = True
    for axis in range(1, marked.ndim):
        if (end := np.moveaxis(marked, axis, 0)[-1]).size > 1 and end.all():
            np.moveaxis(found, axis, 0)[-1] = True
    return found


def _numbers(attributes: Mapping[str, Any], name: str, count: int | None) -> NDArray[Any]:
    value = attributes[name]
    if name == "_FillValue" and isinstance(value, str) and len(value) == 12 and value[-1] == "=":
        return np.frombuffer(base64.b64decode(value), "<f8")  # how xarray puts a float in JSON
    values = np.ravel(value)
    try:
        values = values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        values = values[:0]
    if len(values) != (count or max(1, len(values))):
        raise ValueError(f"its attribute {name} is {value!r}; expected {count or 'some'} number(s)")
    return values
