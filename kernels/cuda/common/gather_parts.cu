// Prepares input in parts for a kernel that reads whole tiles, as common/parts.cuh describes. It writes sources[t], the
// address of each tile t, and copies the tiles that cannot be read in place.
//
// `copies` has a row for each point: the concatenated parts, without the tiles that are read in place.
#include "common/parts.cuh"

// This mirrors `Gathering` in fastjl/backends/cuda/common/parts.py. The list is passed by value, so it needs no upload
// and a CUDA graph records it.
struct Part {
  // 0 for the zeros that pad the first and the last tile.
  u64 address;
  i64 row_stride, first_column;
  i64 skipped;  // how many tiles before this part are read in place
  u32 first_block, kind;
};

struct Batch {
  Part parts[BATCH + 1];  // the last entry only marks where the others end
};

// blockIdx.x picks STRETCH columns of one part, found by binary search, and blockIdx.y picks some rows. If `sources` is
// null, the kernel only concatenates the parts.
KERNEL gather_parts(char* copies, TileSource* sources, i64 rows, i64 copy_stride, i64 tile_bits, Batch batch) {
  const u32 block = batch.parts[0].first_block + blockIdx.x;
  int index = 0;
  ROLLED
  for (int end = BATCH; end - index > 1;) {
    const int middle = (index + end) / 2;
    if (batch.parts[middle].first_block <= block) index = middle;
    else end = middle;
  }
  const Part part = batch.parts[index];
  const i64 end = batch.parts[index + 1].first_column, staying = batch.parts[index + 1].skipped - part.skipped;
  const i64 size = (i64)1 << tile_bits, first_tile = (part.first_column + size - 1) >> tile_bits;
  const i64 head = first_tile * size - part.first_column, copied = end - part.first_column - staying * size;
  const i64 start = (i64)(block - part.first_block) * STRETCH + threadIdx.x, stop = start - threadIdx.x + STRETCH;

  with_type(part.kind, [&](auto type) {
    using T = decltype(type);
    if (sources && blockIdx.y == 0) {  // each part writes the sources of the tiles that begin in it
      ROLLED
      for (i64 i = start; i < stop && (first_tile + i) * size < end; i += THREADS) {
        const i64 copy = (first_tile + i - part.skipped - staying) * size * sizeof(Copied);
        sources[first_tile + i] =
            i < staying ? TileSource{part.address + (head + i * size) * sizeof(T), part.row_stride * 16 + part.kind}
                        : TileSource{__cvta_generic_to_global(copies + copy), copy_stride * 16 + COPIED_KIND};
      }
    }
    ROLLED
    for (i64 row = blockIdx.y; row < rows; row += gridDim.y) {
      const T* const from = (const T*)__cvta_global_to_generic(part.address + row * part.row_stride);
      Copied* const to = (Copied*)(copies + row * copy_stride) + (part.first_column - part.skipped * size);
      UNROLL_BY(4)
      for (i64 i = start; i < min(stop, copied); i += THREADS)
        to[i] = part.address ? (Copied)from[i < head ? i : i + staying * size] : Copied();
    }
  });
}
