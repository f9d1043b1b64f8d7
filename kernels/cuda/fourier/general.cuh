// The pruned DCT and DFT of fourier/tile.cuh, for the sizes that its tiles do not fit. It is slower, but unlike cuFFT
// it needs no work array of the input's size, and a CUDA graph can capture it.
//
// Layout: a step takes CHUNK neighbouring subsequences. Each has a plane of PLANE points in shared memory, and two
// planes are the real and imaginary components of one complex FFT. If the FFTs are shorter than a plane, several row
// blocks lie one after another in it.
#include "common/chunks.cuh"
#include "fourier/twiddles.cuh"

constexpr int TILE = 2 * CHUNK * THREADS;
constexpr int PLANE = TILE / CHUNK;

// This thread block takes as many row blocks as fill a tile, and one of g.splits equal ranges of their steps.
struct WorkRange {
  i64 first_row_block, split, first_step, last_step;
};

DEVICE WorkRange work_of(const Geometry& g, int row_blocks_per_tile) {
  const i64 group = blockIdx.x / (unsigned)g.splits, split = blockIdx.x % (unsigned)g.splits;
  const i64 steps = g.last_step - g.first_step;
  return {group * row_blocks_per_tile, split, g.first_step + steps * split / g.splits,
          g.first_step + steps * (split + 1) / g.splits};
}

// Permutes positions in shared memory so that a warp has no bank conflict at stride 1 or at stride 8.
DEVICE int swizzled(int index) { return index ^ (index >> 3 & 31); }

// Output k of one of the tile's row blocks. Outputs are numbered row block by row block, and assigned to threads in
// turn.
struct Target {
  int row_block, k;
};

DEVICE Target target_at(int index, int m, int row_blocks_per_tile) {
  const int row_block = row_blocks_per_tile == 1 ? index >= m : index / m;
  return {row_block, index - row_block * m};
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

// Up to three butterfly stages on eight points that are `Spacing` apart. roots[j] is exp(-2 pi i j / PLANE).
template <int Spacing, bool Inverse>
DEVICE void fft_pass(Real* tile, int length, const Complex* __restrict__ roots) {
  if (Spacing >= length) return;
  const int pair = threadIdx.x / 64, group = threadIdx.x % 64, first = group / Spacing * 8 * Spacing + group % Spacing;
  Complex v[8];
  UNROLL
  for (int i = 0; i < 8; ++i) v[i] = get(tile, pair, first + i * Spacing);
  UNROLL
  for (int stage = 0; stage < 3; ++stage) {
    const int half = Inverse ? 1 << stage : 4 >> stage;
    if (half * Spacing >= length) continue;
    UNROLL
    for (int i = 0; i < 8; ++i) {
      if (i & half) continue;
      const Complex root = roots[(group % Spacing + i % half * Spacing) * (PLANE / 2 / (half * Spacing))];
      const Complex a = v[i], b = Inverse ? v[i + half] * root.conjugate() : v[i + half];
      v[i] = a + b;
      v[i + half] = Inverse ? a - b : (a - b) * root;
    }
  }
  UNROLL
  for (int i = 0; i < 8; ++i) put(tile, pair, first + i * Spacing, v[i]);
  __syncthreads();
}

// The FFT leaves its bins in bit-reversed order.
DEVICE int bin_of(i64 row, int stages) { return stages ? (int)(__brev((unsigned)row) >> (32 - stages)) : 0; }

// The Q consecutive columns [low, high) that hold point l of all of a row block's subsequences. In the DCT's mirror
// image they run backward.
struct Line {
  i64 row, low, high;
  bool backward;

  DEVICE Line(const Geometry& g, const WorkRange& work, int point) {
    const RowBlock row_block = row_block_at(g, work.first_row_block + (point >> g.stages));
    const int length = 1 << g.stages, l = point & (length - 1);
    const i64 count = (row_block.high - row_block.low) >> g.stages;
    backward = g.cosine && 2 * l >= length;
    row = row_block.row;
    low = row_block.low + count * (backward ? 2 * (length - l) - 1 : g.cosine ? 2 * l : l);
    high = low + count;
  }
  DEVICE Chunk at(const Geometry& g, i64 step) const {
    return chunk_at(g, backward ? high - (step + 1) * CHUNK : low + step * CHUNK, low, high);
  }
  DEVICE int plane(int i) const { return (backward ? CHUNK - 1 - i : i) * PLANE; }
};
