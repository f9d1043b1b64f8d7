// y = scale * R U D x, as in fourier/forward.cu, but for any size. fourier/general.cuh has the layout. If a block's
// steps are split among thread blocks, `out` takes partial sums for common/add_splits.cu.
#include "fourier/general.cuh"

// Where a sum goes. `out` is viewed with the shape (rows, blocks, splits, outputs).
DEVICE Real& output(char* out, const Layout& layout, const Geometry& g, const WorkRange& work,
                    const RowBlock& row_block, i64 outputs, i64 index) {
  return element(out, layout, row_block.row, (row_block.block * g.splits + work.split) * outputs + index);
}

KERNEL fourier_general(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, Geometry g,
                       Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows,
                       const Weights* __restrict__ weights, const Turn* __restrict__ turns,
                       const Complex* __restrict__ roots) {
  __shared__ Real tile[TILE];
  const int stages = (int)g.stages, row_blocks_per_tile = PLANE >> stages;
  const WorkRange work = work_of(g, row_blocks_per_tile);
  const Line lines[2] = {Line(g, work, threadIdx.x), Line(g, work, threadIdx.x + THREADS)};
  Complex sums[KEPT] = {};
  for (i64 step = work.first_step; step < work.last_step; ++step) {
    UNROLL
    for (int c = 0; c < 2; ++c) {
      Real v[CHUNK];
      load_chunk(x, x_layout, lines[c].row, lines[c].at(g, step), v);
      flip_chunk(signs, g, lines[c].at(g, step), v);
      UNROLL
      for (int i = 0; i < CHUNK; ++i) tile[lines[c].plane(i) + swizzled(c * THREADS + threadIdx.x)] = v[i];
    }
    __syncthreads();
    fft_pass<64, false>(tile, 1 << stages, roots);
    fft_pass<8, false>(tile, 1 << stages, roots);
    fft_pass<1, false>(tile, 1 << stages, roots);
    ROLLED
    for (int i = 0; i < KEPT; ++i, shift_in<KEPT>(sums, sums[0])) {
      const Target target = target_at(i * THREADS + threadIdx.x, (int)g.m, row_blocks_per_tile);
      if (target.row_block >= row_blocks_per_tile) continue;
      const Weights w = weights[target.k];
      const int bin = bin_of(rows[target.k], stages), mirror = bin_of(-rows[target.k], stages);
      Complex sum = {0, 0};
      UNROLL
      for (int pair = CHUNK / 2 - 1; pair >= 0; --pair) {
        const Complex z = get(tile, pair, (target.row_block << stages) + bin);
        const Complex mirrored = get(tile, pair, (target.row_block << stages) + mirror).conjugate();
        sum = (sum * w.ratio + (mirrored - z).times_i()) * w.ratio + (z + mirrored);
      }
      sums[0] = sums[0] + sum * (w.first * twiddle(turns[target.k], step * CHUNK));
    }
    __syncthreads();  // the next step overwrites the tile
  }
  ROLLED
  for (int i = 0; i < KEPT; ++i, shift_in<KEPT>(sums, sums[0])) {
    const Target target = target_at(i * THREADS + threadIdx.x, (int)g.m, row_blocks_per_tile);
    if (target.row_block >= row_blocks_per_tile || work.first_row_block + target.row_block >= g.row_blocks) break;
    const RowBlock row_block = row_block_at(g, work.first_row_block + target.row_block);
    const int components = g.cosine ? 1 : 2;
    output(out, out_layout, g, work, row_block, components * g.m, components * target.k) = sums[0].re * scale;
    if (!g.cosine) output(out, out_layout, g, work, row_block, 2 * g.m, 2 * target.k + 1) = sums[0].im * scale;
  }
}
