// The DCT and DFT pruned by decimation, as in fourier/tile.cuh, but for any size.
//
// A step takes CHUNK neighbouring subsequences. Each has a plane of the tile, and two planes are
// the real and imaginary parts of one complex FFT. Short blocks lie one after another in a plane.
#include "common/chunks.cuh"
#include "fourier/twiddles.cuh"

constexpr int TILE = 2 * CHUNK * THREADS;
constexpr int PLANE = TILE / CHUNK;

struct Share {
  i64 first_unit, split, first_step, last_step;
};

DEVICE Share share_of(const Geometry& g, int units_per_tile) {
  const i64 group = blockIdx.x / (unsigned)g.splits, split = blockIdx.x % (unsigned)g.splits;
  const i64 steps = g.last_step - g.first_step;
  return {group * units_per_tile, split, g.first_step + steps * split / g.splits,
          g.first_step + steps * (split + 1) / g.splits};
}

// A place in shared memory. A warp that walks at stride 1 or 8 meets each bank once.
DEVICE int swizzled(int index) { return index ^ (index >> 3 & 31); }

// A tile's outputs are numbered unit by unit, and dealt to the threads in turn.
struct Slot {
  int unit, k;
};

DEVICE Slot slot_at(int index, int m, int units_per_tile) {
  const int unit = units_per_tile == 1 ? index >= m : index / m;
  return {unit, index - unit * m};
}

// Per kept row: the twiddle of subsequence 0, halved, and the ratio between neighbours.
struct Weights {
  Complex first, ratio;
};

DEVICE Complex get(const Real* tile, int pair, int point) {
  const int at = 2 * pair * PLANE + swizzled(point);
  return {tile[at], tile[at + PLANE]};
}

DEVICE void put(Real* tile, int pair, int point, Complex z) {
  const int at = 2 * pair * PLANE + swizzled(point);
  tile[at] = z.re;
  tile[at + PLANE] = z.im;
}

// Up to three levels on the 8 points that are `Span` apart. roots[j] is exp(-2 pi i j / PLANE).
template <int Span, bool Inverse>
DEVICE void fft_pass(Real* tile, int length, const Complex* __restrict__ roots) {
  if (Span >= length) return;
  const int pair = threadIdx.x / 64, group = threadIdx.x % 64, first = group / Span * 8 * Span + group % Span;
  Complex v[8];
  UNROLL for (int i = 0; i < 8; ++i) v[i] = get(tile, pair, first + i * Span);
  UNROLL for (int level = 0; level < 3; ++level) {
    const int half = Inverse ? 1 << level : 4 >> level;
    if (half * Span >= length) continue;
    UNROLL for (int i = 0; i < 8; ++i) {
      if (i & half) continue;
      const Complex root = roots[(group % Span + i % half * Span) * (PLANE / 2 / (half * Span))];
      const Complex a = v[i], b = Inverse ? v[i + half] * root.conjugate() : v[i + half];
      v[i] = a + b;
      v[i + half] = Inverse ? a - b : (a - b) * root;
    }
  }
  UNROLL for (int i = 0; i < 8; ++i) put(tile, pair, first + i * Span, v[i]);
  __syncthreads();
}

// The FFT leaves its bins in bit-reversed order.
DEVICE int bin_of(i64 row, int levels) { return levels ? (int)(__brev((unsigned)row) >> (32 - levels)) : 0; }

// Where point l of a unit's subsequences lies: Q columns, in either direction.
struct Line {
  i64 row, low, high;
  bool backward;

  DEVICE Line(const Geometry& g, const Share& share, int point) {
    const Unit unit = unit_at(g, share.first_unit + (point >> g.levels));
    const int length = 1 << g.levels, l = point & (length - 1);
    const i64 count = (unit.high - unit.low) >> g.levels;
    backward = g.cosine && 2 * l >= length;
    row = unit.row;
    low = unit.low + count * (backward ? 2 * (length - l) - 1 : g.cosine ? 2 * l : l);
    high = low + count;
  }
  DEVICE Chunk at(const Geometry& g, i64 step) const {
    return chunk_at(g, backward ? high - (step + 1) * CHUNK : low + step * CHUNK, low, high);
  }
  DEVICE int plane(int i) const { return (backward ? CHUNK - 1 - i : i) * PLANE; }
};
