// The adjoint of common/flip_and_pad.cu: out = D work, without the padding.
#include "common/padding.cuh"

KERNEL flip_and_trim(char* out, Layout layout, const Real* __restrict__ work, Geometry g,
                     const u8* __restrict__ signs) {
  const OwnChunk own(g);
  Real v[CHUNK];
  UNROLL
  for (int i = 0; i < CHUNK; ++i) v[i] = own.has(g, i) ? work[own.place(g, i)] : 0;
  flip_chunk(signs, g, own.chunk, v);
  store_chunk(out, layout, own.row_block.row, own.chunk, v);
}
