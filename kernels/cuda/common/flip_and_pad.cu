// The way into a whole transform.
#include "common/padding.cuh"

KERNEL flip_and_pad(const char* __restrict__ x, Layout layout, Real* work, Geometry g, const u8* __restrict__ signs) {
  const Piece piece(g);
  Real v[CHUNK];
  load_chunk(x, layout, piece.unit.row, piece.chunk, v);
  flip_chunk(signs, g, piece.chunk, v);
  UNROLL for (int i = 0; i < CHUNK; ++i)
    if (piece.has(g, i)) work[piece.place(g, i)] = v[i];
}
