// Prepares a whole transform: work = D x, converted to Real and padded with zeros to whole blocks. x may have any type
// and strides. common/padding.cuh has the layout of `work`.
#include "common/padding.cuh"

KERNEL flip_and_pad(const char* __restrict__ x, Layout layout, Real* work, Geometry g, const u8* __restrict__ signs) {
  const OwnChunk own(g);
  Real v[CHUNK];
  load_chunk(x, layout, own.row_block.row, own.chunk, v);
  flip_chunk(signs, g, own.chunk, v);
  UNROLL
  for (int i = 0; i < CHUNK; ++i)
    if (own.has(g, i)) work[own.place(g, i)] = v[i];
}
