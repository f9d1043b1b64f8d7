// The adjoint of the sampled DCT and DFT, for the sizes that fourier/tile.cuh has no tile for.
#include "fourier/general.cuh"

DEVICE void clear_tile(Real* tile) {
  UNROLL for (int i = 0; i < TILE / THREADS; ++i) tile[i * THREADS + threadIdx.x] = 0;
}

DEVICE int folded(i64 row, int levels) {
  const int mask = (1 << levels) - 1, bin = (int)row & mask, mirror = -bin & mask;
  return bin < mirror ? bin : mirror;
}

// `order` sorts the outputs by the pair of bins that they touch. The first of each adds them all.
KERNEL fourier_general_adjoint(const char* __restrict__ y, Layout y_layout, char* out, Layout out_layout, Geometry g,
                       Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows,
                       const Weights* __restrict__ weights, const Turn* __restrict__ turns,
                       const Complex* __restrict__ roots, const int* __restrict__ order) {
  __shared__ Real tile[TILE];
  const int levels = (int)g.levels, units_per_tile = PLANE >> levels, m = (int)g.m;
  const Share share = share_of(g, units_per_tile);
  const Line lines[2] = {Line(g, share, threadIdx.x), Line(g, share, threadIdx.x + THREADS)};
  for (i64 step = share.first_step; step < share.last_step; ++step) {
    clear_tile(tile);
    __syncthreads();
    for (int index = threadIdx.x; index < units_per_tile * m; index += THREADS) {
      const Slot slot = slot_at(index, m, units_per_tile);
      const int place = folded(rows[order[slot.k]], levels);
      if (share.first_unit + slot.unit >= g.units) break;
      if (slot.k > 0 && folded(rows[order[slot.k - 1]], levels) == place) continue;
      const Unit unit = unit_at(g, share.first_unit + slot.unit);
      for (int rank = slot.k; rank < m && folded(rows[order[rank]], levels) == place; ++rank) {
        const int k = order[rank];
        const i64 at = (unit.block * m + k) * (g.cosine ? 1 : 2);
        const Complex given = {load_one(y, y_layout, unit.row, at) * scale,
                               g.cosine ? 0 : load_one(y, y_layout, unit.row, at + 1) * scale};
        const Complex ratio = weights[k].ratio.conjugate();
        const int bin = (slot.unit << levels) + bin_of(rows[k], levels);
        const int mirror = (slot.unit << levels) + bin_of(-rows[k], levels);
        Complex even = given * (weights[k].first * twiddle(turns[k], step * CHUNK)).conjugate();
        UNROLL for (int pair = 0; pair < CHUNK / 2; ++pair) {
          const Complex odd = even * ratio;
          put(tile, pair, bin, get(tile, pair, bin) + even + odd.times_i());
          put(tile, pair, mirror, get(tile, pair, mirror) + even.conjugate() + odd.conjugate().times_i());
          even = odd * ratio;
        }
      }
    }
    __syncthreads();
    fft_pass<1, true>(tile, 1 << levels, roots);
    fft_pass<8, true>(tile, 1 << levels, roots);
    fft_pass<64, true>(tile, 1 << levels, roots);
    UNROLL for (int c = 0; c < 2; ++c) {
      Real v[CHUNK];
      UNROLL for (int i = 0; i < CHUNK; ++i) v[i] = tile[lines[c].plane(i) + swizzled(c * THREADS + threadIdx.x)];
      flip_chunk(signs, g, lines[c].at(g, step), v);
      store_chunk(out, out_layout, lines[c].row, lines[c].at(g, step), v);
    }
    __syncthreads();
  }
}
