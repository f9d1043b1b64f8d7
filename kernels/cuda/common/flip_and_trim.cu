// The way out of a whole transform, for the adjoint.
#include "common/padding.cuh"

KERNEL flip_and_trim(char* out, Layout layout, const Real* __restrict__ work, Geometry g, const u8* __restrict__ signs) {
  const Piece piece(g);
  Real v[CHUNK];
  UNROLL for (int i = 0; i < CHUNK; ++i) v[i] = piece.has(g, i) ? work[piece.place(g, i)] : 0;
  flip_chunk(signs, g, piece.chunk, v);
  store_chunk(out, layout, piece.unit.row, piece.chunk, v);
}
