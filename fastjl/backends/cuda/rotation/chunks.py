"""The ways in which kernels/cuda/rotation/chunks.cu can cut a point into chunks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastjl.backends.common.dtypes import FLOAT32, DType
from fastjl.backends.common.rotation_table import Rotation
from fastjl.backends.cuda.common.kernels import WARP, Variant, c_type, variant
from fastjl.backends.cuda.common.registers import resident_blocks_for

_BANKS, _VECTOR = 32, 4
# A team's threads, by the window. More would need narrower accesses, and fewer more registers.
_TEAMS = {64: 4, 128: 4, 256: 8, 512: 8, 1024: 16, 2048: 32, 4096: 32, 8192: 64, 16384: 128}


class Chunking(NamedTuple):
    window: int
    rest: int
    team: int
    width: int  # the neighbouring numbers that a thread moves at once

    @property
    def chunk(self) -> int:
        return self.team * self.width

    @property
    def teams(self) -> int:
        """In a thread block."""
        return max(1, WARP // self.team)

    @property
    def point_pitch(self) -> int:
        """In numbers. Each team's chunks begin in the bank where those of the team before end."""
        size = (self.window + self.rest) // self.chunk * (self.chunk + _VECTOR)
        return size + (self.chunk - size) % _BANKS

    @property
    def shared_bytes(self) -> int:
        return self.teams * self.point_pitch * FLOAT32.itemsize

    def variant(self, rounds: int, adjoint: bool, given: DType, result: DType) -> Variant:
        threads, held = self.teams * self.team, self.window // self.team
        return variant(
            "rotate_chunks",
            FLOAT32,
            self.shared_bytes,
            THREADS=threads,
            RESIDENT_BLOCKS=resident_blocks_for(threads, held + held // 4),
            WINDOW=self.window,
            REST=self.rest,
            TEAM=self.team,
            WIDTH=self.width,
            POINT_PITCH=self.point_pitch,
            ROUNDS=rounds,
            ADJOINT=adjoint,
            Input=c_type(given),
            Output=c_type(result),
        )

    def signs(self, table: Rotation) -> NDArray[np.uint32]:
        """At [transform, word, thread], with a bit for each number that the thread then holds."""
        held, chunk = self.window // self.team, self.chunk
        number, member = np.arange(held), np.arange(self.team)[:, None]
        across = number // self.width * chunk + member * self.width + number % self.width
        within = (number // chunk * self.team + member) * chunk + number % chunk
        bits = np.unpackbits(table.packed_signs(), bitorder="little").reshape(-1, self.window)
        by_thread = np.zeros((len(bits), self.team, max(32, held)), np.uint8)
        for index, start in enumerate(table.starts):
            places = (within - start) % self.window if index % 2 else across
            by_thread[index, :, :held] = bits[index, places]
        return np.packbits(by_thread, axis=2, bitorder="little").view("<u4").swapaxes(1, 2)


def possible_chunkings(table: Rotation) -> Iterator[Chunking]:
    """Best first. Each thread of a team must get a chunk of the window."""
    window, rest = table.window, table.n - table.window
    if team := _TEAMS.get(window):
        for width in (4, 2, 1):
            if team * team * width <= window and rest % (team * width) == 0:
                yield Chunking(window, rest, team, width)
