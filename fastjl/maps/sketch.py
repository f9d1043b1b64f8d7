"""The map of `fastjl.sketch`."""

from dataclasses import replace

from fastjl.backends.common.sketch_table import Sketch
from fastjl.maps.base import KernelMap, Map
from fastjl.maps.by_columns import Divisible


class Sketching(Divisible, KernelMap):
    table: Sketch

    def __init__(self, table: Sketch) -> None:
        self.table, self.m, self.n = table, table.m, len(table.columns)

    def columns(self, start: int, stop: int) -> Map:
        return Sketching(replace(self.table, columns=self.table.columns[start:stop]))
