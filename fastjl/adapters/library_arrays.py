"""What the runners of NumPy and CuPy share."""

import copy
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from types import ModuleType
from typing import Any

from fastjl.array_kinds import is_sparse, kind_of
from fastjl.backends import backend_for
from fastjl.backends.base import Backend
from fastjl.backends.common.dtypes import Array
from fastjl.backends.common.forms import ArrayForm, address_of, form_of
from fastjl.operators import outer_products
from fastjl.operators.calls import Runner
from fastjl.operators.inputs import adapter_name, adapters, as_input
from fastjl.operators.parts import GivenParts, values_of


class LibraryRunner(Runner):
    xp: ModuleType

    @cached_property
    def for_any(self) -> Runner:
        """A twin that is slower to describe arrays, and also takes sparse ones."""
        twin = copy.copy(self)
        twin.key_of, twin.address_of, twin.alignment = _described, address_of, 0
        twin.key_in_place = twin.key_of_out
        return twin

    def apply_parts(self, operator: Any, given: GivenParts, out: Array, dtype: Any) -> Array:
        if set(map(type, values_of(given))) == {self.xp.ndarray}:
            return self.apply_several(operator, given, out, dtype)
        return getattr(adapters, adapter_name(object)).apply_parts(operator, given, out, dtype)

    def apply_outer(
        self, operator: Any, left: Array, right: Array, out: Array, dtype: Any
    ) -> Array:
        right = as_input(right)
        if kind_of(type(right)) not in ("numpy", "cupy"):
            raise not_factors(left, right)
        runner = self if type(left) is type(right) else self.for_any
        return outer_products.apply(runner, operator, left, right, out, dtype)

    def allocator(self, backend: Backend, form: ArrayForm) -> Callable[[], Array]:
        empty = self.xp.empty if backend.device < 0 else self.xp.ndarray
        if form.is_contiguous or 0 in form.shape:
            return partial(empty, form.shape, form.dtype)
        order = sorted(range(len(form.shape)), key=lambda axis: -form.strides[axis])
        shape, axes = tuple(form.shape[axis] for axis in order), [*map(order.index, sorted(order))]
        return lambda: empty(shape, form.dtype).transpose(axes)


def _described(x: Array) -> Hashable:
    return is_sparse(x), form_of(x), backend_for(x)


def not_factors(left: object, right: object) -> TypeError:
    kinds = f"a {type(left).__name__} and a {type(right).__name__}"
    return TypeError(f"got {kinds}; expected dense arrays of NumPy or CuPy, or two tensors")
