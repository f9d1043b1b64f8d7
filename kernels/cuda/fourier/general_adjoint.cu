// out = scale * D U^H R^T y, as in fourier/adjoint.cu, but for any size. fourier/general.cuh has the layout.
#include "fourier/general.cuh"

DEVICE void clear_tile(Real* tile) {
  UNROLL
  for (int i = 0; i < TILE / THREADS; ++i) tile[i * THREADS + threadIdx.x] = 0;
}

DEVICE int folded(i64 row, int stages) {
  const int mask = (1 << stages) - 1, bin = (int)row & mask, mirror = -bin & mask;
  return bin < mirror ? bin : mirror;
}

// `order` sorts the kept rows by the pair of bins that they add to. The thread that has the first row of a pair adds
// all of that pair's rows, so no atomics are needed.
KERNEL fourier_general_adjoint(const char* __restrict__ y, Layout y_layout, char* out, Layout out_layout, Geometry g,
                               Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows,
                               const Weights* __restrict__ weights, const Turn* __restrict__ turns,
                               const Complex* __restrict__ roots, const int* __restrict__ order) {
  __shared__ Real tile[TILE];
  const int stages = (int)g.stages, row_blocks_per_tile = PLANE >> stages, m = (int)g.m;
  const WorkRange work = work_of(g, row_blocks_per_tile);
  const Line lines[2] = {Line(g, work, threadIdx.x), Line(g, work, threadIdx.x + THREADS)};
  for (i64 step = work.first_step; step < work.last_step; ++step) {
    clear_tile(tile);
    __syncthreads();
    for (int index = threadIdx.x; index < row_blocks_per_tile * m; index += THREADS) {
      const Target target = target_at(index, m, row_blocks_per_tile);
      const int place = folded(rows[order[target.k]], stages);
      if (work.first_row_block + target.row_block >= g.row_blocks) break;
      if (target.k > 0 && folded(rows[order[target.k - 1]], stages) == place) continue;
      const RowBlock row_block = row_block_at(g, work.first_row_block + target.row_block);
      for (int rank = target.k; rank < m && folded(rows[order[rank]], stages) == place; ++rank) {
        const int k = order[rank];
        const i64 at = (row_block.block * m + k) * (g.cosine ? 1 : 2);
        const Complex given = {load_one(y, y_layout, row_block.row, at) * scale,
                               g.cosine ? 0 : load_one(y, y_layout, row_block.row, at + 1) * scale};
        const Complex ratio = weights[k].ratio.conjugate();
        const int bin = (target.row_block << stages) + bin_of(rows[k], stages);
        const int mirror = (target.row_block << stages) + bin_of(-rows[k], stages);
        Complex even = given * (weights[k].first * twiddle(turns[k], step * CHUNK)).conjugate();
        UNROLL
        for (int pair = 0; pair < CHUNK / 2; ++pair) {
          const Complex odd = even * ratio;
          put(tile, pair, bin, get(tile, pair, bin) + even + odd.times_i());
          put(tile, pair, mirror, get(tile, pair, mirror) + even.conjugate() + odd.conjugate().times_i());
          even = odd * ratio;
        }
      }
    }
    __syncthreads();
    fft_pass<1, true>(tile, 1 << stages, roots);
    fft_pass<8, true>(tile, 1 << stages, roots);
    fft_pass<64, true>(tile, 1 << stages, roots);
    UNROLL
    for (int c = 0; c < 2; ++c) {
      Real v[CHUNK];
      UNROLL
      for (int i = 0; i < CHUNK; ++i) v[i] = tile[lines[c].plane(i) + swizzled(c * THREADS + threadIdx.x)];
      flip_chunk(signs, g, lines[c].at(g, step), v);
      store_chunk(out, out_layout, lines[c].row, lines[c].at(g, step), v);
    }
    __syncthreads();
  }
}
