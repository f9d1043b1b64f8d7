"""SORS with further rounds in front: each a shuffle and a whole transform."""

from functools import partial

from fastjl.backends.base import Backend
from fastjl.backends.common import tables
from fastjl.backends.common.forms import ArrayForm, Form
from fastjl.backends.steps import Step
from fastjl.maps.algebra import Adjoint, Product, chain
from fastjl.maps.leaf import Leaf
from fastjl.maps.transforms import sampled, whole


def _is_fusable(given: Form, out: ArrayForm, adjoint: bool) -> bool:
    return isinstance(given, ArrayForm) and out.dtype.kind != "c" and not adjoint


class Rounds(Product):
    table: tables.Sampling

    def __init__(self, table: tables.Sampling, shuffles: list[tables.Shuffle]) -> None:
        """`shuffles` come in the order in which they act, and `table` after them all."""
        stages = [_Round(table.basis, shuffle) for shuffle in reversed(shuffles)]
        super().__init__(sampled(table), chain(*stages))
        self.table = table

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        plan = partial(super().plan, backend, adjoint=adjoint)
        if adjoint or not isinstance(given, ArrayForm):
            return plan(given, out)
        if (only := self.right.table) and _is_fusable(given, out, adjoint):
            first, second = (backend.kernel(table, out.dtype) for table in (only, self.table))
            if fused := first.followed_by(second):
                plan = partial(fused.plan, adjoint=False)
        return backend.on_contiguous_points(plan, given, out)


class _Round(Product):
    """U times the adjoint of a shuffle. A Hadamard transform can shuffle its input as it loads."""

    def __init__(self, basis: str, shuffle: tables.Shuffle) -> None:
        size = len(shuffle.columns)
        super().__init__(whole(basis, size), Adjoint(Leaf(shuffle)))
        self.table = tables.ShuffledHadamard(size**-0.5, shuffle) if basis == "hadamard" else None

    def plan(self, backend: Backend, given: Form, out: ArrayForm, adjoint: bool) -> Step:
        if self.table and isinstance(given, ArrayForm) and _is_fusable(given, out, adjoint):
            return backend.kernel(self.table, out.dtype).plan(given, out, False)
        return super().plan(backend, given, out, adjoint)
