"""What the runners of NumPy and CuPy share."""

import copy
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from types import ModuleType
from typing import Any

from fastjl.array_kinds import is_sparse, kind_of
from fastjl.backends import backend_for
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
        twin.key_of, twin.address_of = _described, address_of
        vars(twin)["key_of_several"] = lambda arrays, _: tuple(map(_described, arrays))
        return twin

    def apply_parts(self, operator: Any, parts: GivenParts, out: Array, dtype: Any) -> Array:
        if set(map(type, values_of(parts))) != {self.xp.ndarray}:
            return getattr(adapters, adapter_name(object)).apply_parts(operator, parts, out, dtype)
        return self.apply_several(operator, parts, "joined", None, out, dtype)

    def apply_outer(
        self, operator: Any, left: Array, right: Array, out: Array, dtype: Any
    ) -> Array:
        right = as_input(right)
        if kind_of(type(right)) not in ("numpy", "cupy"):
            raise not_factors(left, right)
        runner = self if type(left) is type(right) else self.for_any
        return outer_products.apply(runner, operator, left, right, out, dtype)

    @staticmethod
    def in_order_of(
        form: ArrayForm, empty: Callable[[tuple[int, ...]], Array]
    ) -> Callable[[], Array]:
        """A function that allocates an array with those strides, which leave no gaps."""
        if form.is_contiguous or 0 in form.shape:
            return partial(empty, form.shape)
        order = sorted(range(len(form.shape)), key=lambda axis: -form.strides[axis])
        shape, axes = tuple(form.shape[axis] for axis in order), [*map(order.index, sorted(order))]
        return lambda: empty(shape).transpose(axes)


def _described(x: Array) -> Hashable:
    return is_sparse(x), form_of(x), backend_for(x)


def not_factors(left: object, right: object) -> TypeError:
    kinds = f"a {type(left).__name__} and a {type(right).__name__}"
    return TypeError(f"got {kinds}; expected dense arrays of NumPy or CuPy, or two tensors")
