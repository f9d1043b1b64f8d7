// Sign flip, DCT or DFT and subsample, for the sizes that fourier/tile.cuh has no tile for.
#include "fourier/general.cuh"

// Where a thread block's sums go: split after split within each unit's place.
DEVICE Real& output(char* out, const Layout& layout, const Geometry& g, const Share& share, const Unit& unit,
                    i64 outputs, i64 index) {
  return element(out, layout, unit.row, (unit.block * g.splits + share.split) * outputs + index);
}

KERNEL fourier_general(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, Geometry g, Real scale,
                     const u8* __restrict__ signs, const i64* __restrict__ rows, const Weights* __restrict__ weights,
                     const Turn* __restrict__ turns, const Complex* __restrict__ roots) {
  __shared__ Real tile[TILE];
  const int levels = (int)g.levels, units_per_tile = PLANE >> levels;
  const Share share = share_of(g, units_per_tile);
  const Line lines[2] = {Line(g, share, threadIdx.x), Line(g, share, threadIdx.x + THREADS)};
  Complex sums[KEPT] = {};
  for (i64 step = share.first_step; step < share.last_step; ++step) {
  UNROLL for (int c = 0; c < 2; ++c) {
      Real v[CHUNK];
      load_chunk(x, x_layout, lines[c].row, lines[c].at(g, step), v);
      flip_chunk(signs, g, lines[c].at(g, step), v);
      UNROLL for (int i = 0; i < CHUNK; ++i) tile[lines[c].plane(i) + swizzled(c * THREADS + threadIdx.x)] = v[i];
    }
    __syncthreads();
    fft_pass<64, false>(tile, 1 << levels, roots);
    fft_pass<8, false>(tile, 1 << levels, roots);
    fft_pass<1, false>(tile, 1 << levels, roots);
    ROLLED for (int i = 0; i < KEPT; ++i, shift_in<KEPT>(sums, sums[0])) {
      const Slot slot = slot_at(i * THREADS + threadIdx.x, (int)g.m, units_per_tile);
      if (slot.unit >= units_per_tile) continue;
      const Weights w = weights[slot.k];
      const int bin = bin_of(rows[slot.k], levels), mirror = bin_of(-rows[slot.k], levels);
      Complex sum = {0, 0};
      UNROLL for (int pair = CHUNK / 2 - 1; pair >= 0; --pair) {
        const Complex z = get(tile, pair, (slot.unit << levels) + bin);
        const Complex mirrored = get(tile, pair, (slot.unit << levels) + mirror).conjugate();
        sum = (sum * w.ratio + (mirrored - z).times_i()) * w.ratio + (z + mirrored);
      }
      sums[0] = sums[0] + sum * (w.first * twiddle(turns[slot.k], step * CHUNK));
    }
    __syncthreads();  // the next step overwrites the tile
  }
  ROLLED for (int i = 0; i < KEPT; ++i, shift_in<KEPT>(sums, sums[0])) {
    const Slot slot = slot_at(i * THREADS + threadIdx.x, (int)g.m, units_per_tile);
    if (slot.unit >= units_per_tile || share.first_unit + slot.unit >= g.units) break;
    const Unit unit = unit_at(g, share.first_unit + slot.unit);
    const int parts = g.cosine ? 1 : 2;
    output(out, out_layout, g, share, unit, parts * g.m, parts * slot.k) = sums[0].re * scale;
    if (!g.cosine) output(out, out_layout, g, share, unit, 2 * g.m, 2 * slot.k + 1) = sums[0].im * scale;
  }
}
