// What the sampled DCT and DFT kernels share. Only m of P outputs are needed, so the transform is pruned by decimation
// in time. With P = L Q, and F_q the L-point DFT of subsequence q < Q, output k is
//   DFT:  sum over q of exp(-2 pi i k q / P) F_q[k mod L],                 subsequence x[Q l + q]
//   DCT:  Re of the sum of exp(-2 pi i k (2q + 1) / 4P) F_q[k mod L],      subsequence x[2Q l + q]
// where x continues past P as its mirror image.
//
// Layout: two neighbouring subsequences are the real and imaginary components of one complex FFT, and a tile has LANES
// such FFTs. They come from one row or, with ACROSS_ROWS, are the same pair in neighbouring rows. L is RADIX squared,
// so an FFT is two passes in registers, with a transposition in shared memory between them.
#include "common/plan.cuh"
#include "common/vector_loads.cuh"
#include "fourier/twiddles.cuh"

constexpr int LENGTH = RADIX * RADIX;
constexpr int PER_STEP = ACROSS_ROWS ? 2 : 2 * LANES;  // subsequences of one row in a tile
constexpr int ROWS = ACROSS_ROWS ? LANES : 1;
constexpr int COMPONENTS = COSINE ? 1 : 2;  // real numbers per output
// In shared memory each FFT is a square of RADIX lines. The padding avoids bank conflicts.
constexpr int LINE = RADIX + 1, SQUARE = RADIX * LINE + SQUARE_PADDING;

// c + a b, as four fused operations.
DEVICE Complex multiply_add(Complex a, Complex b, Complex c) {
  return {a.re * b.re + (c.re - a.im * b.im), a.re * b.im + (c.im + a.im * b.re)};
}

// cos(2 pi j / 32), for j up to 16.
DEVICE Real cosine_at(int j) {
  constexpr double QUARTER[] = {1,
                                0.9807852804032304491,
                                0.9238795325112867561,
                                0.8314696123025452371,
                                0.7071067811865475244,
                                0.5555702330196022247,
                                0.3826834323650897717,
                                0.1950903220161282678,
                                0};
  return j <= 8 ? QUARTER[j] : -QUARTER[16 - j];
}

DEVICE int bit_reversed(int i) { return __brev(i) >> (32 - log2_of(RADIX)); }

// The RADIX-point DFT, by decimation in time. Every index and root is known at compile time.
DEVICE void fft(Complex* z) {
  Complex w[RADIX];
  UNROLL
  for (int i = 0; i < RADIX; ++i) w[i] = z[bit_reversed(i)];
  UNROLL
  for (int stage = 0; stage < log2_of(RADIX); ++stage) {
    const int half = 1 << stage;
    UNROLL
    for (int i = 0; i < RADIX; ++i) {
      if (i & half) continue;
      const int j = i % half * 16 / half;
      const Complex a = w[i], b = w[i + half];
      if (j == 0) {
        w[i] = a + b, w[i + half] = a - b;
      } else if (j == 8) {
        w[i] = {a.re + b.im, a.im - b.re}, w[i + half] = {a.re - b.im, a.im + b.re};
      } else {
        const Real c = cosine_at(j), s = cosine_at(j < 8 ? 8 - j : j - 8);
        w[i] = {c * b.re + (s * b.im + a.re), c * b.im + (-s * b.re + a.im)};
        w[i + half] = {2 * a.re - w[i].re, 2 * a.im - w[i].im};
      }
    }
  }
  UNROLL
  for (int i = 0; i < RADIX; ++i) z[i] = w[i];
}

// Thread r * LANES + a loads the points j * RADIX + r of FFT a, for all j. In the DCT the second half of them belongs
// to the mirror image, where the two numbers of a pair are swapped in memory.
DEVICE bool is_mirrored(int j) { return COSINE && j >= RADIX / 2; }

// Where this thread's points of one tile lie in the array with n columns. `q` is its first subsequence.
struct TileView {
  i64 row, first_column, q;
  bool is_whole;

  DEVICE TileView(const Tiling& tiling, Cursor at) {
    const u32 segment = at.tile / (u32)tiling.steps, step = at.tile - segment * (u32)tiling.steps;
    const u32 lane = threadIdx.x % LANES;
    row = (i64)at.group * ROWS + (ACROSS_ROWS ? lane : 0);
    first_column = tiling.first_column + segment * tiling.segment_length;
    q = (i64)step * PER_STEP + (ACROSS_ROWS ? 0 : 2 * lane);
    is_whole = first_column >= 0 && first_column + tiling.segment_length <= tiling.columns &&
               (step + (i64)1) * PER_STEP * LENGTH <= tiling.segment_length && rows_in(tiling, at.group) == ROWS;
  }

  // Calls visit(p, address, exists) for each of this thread's loads p. `T` is the array's type.
  template <class T, class Visit>
  DEVICE void each_load(const Plan& plan, char* array, Visit visit) const {
    if (is_whole) walk<T, false>(plan, array, visit);
    else walk<T, true>(plan, array, visit);
  }

 private:
  template <class T, bool Checked, class Visit>
  DEVICE void walk(const Plan& plan, char* array, Visit visit) const {
    const i64 count = plan.tiling.segment_length / LENGTH, r = threadIdx.x / LANES;
    const i64 spacing = COSINE ? 2 * count : count, stride = WIDTH > 1 ? sizeof(T) : plan.long_array.column;
    char* const start = array + row * plan.long_array.row;
    i64 column = first_column + r * spacing + q, step = RADIX * spacing;
    char* at = start + column * stride;
    UNROLL
    for (int j = 0; j < RADIX; ++j, column += step, at += step * stride) {
      if (is_mirrored(j) && !is_mirrored(j - 1)) {
        column = first_column + (LENGTH / 2 - r) * spacing - q - 2, step = -step;
        at = start + column * stride;
      }
      UNROLL
      for (int i = 0; i < 2 / WIDTH; ++i) {
        const bool in_block = row < plan.tiling.rows && q + (WIDTH == 1 && i != is_mirrored(j)) < count;
        visit(2 / WIDTH * j + i, at + i * stride,
              !Checked || (in_block && (u64)(column + i) < (u64)plan.tiling.columns));
      }
    }
  }
};

// Shared memory holds the twiddles between the two passes, with exp(-2 pi i k r / L) at k * RADIX + r, and then the
// squares. Bin k2 * RADIX + k1 of FFT a lies at a * SQUARE + k2 * LINE + k1.
extern __shared__ Vector shared_memory[];
DEVICE Complex* shared_roots() { return (Complex*)shared_memory; }
DEVICE Complex* squares() { return shared_roots() + LENGTH; }

DEVICE void copy_roots(const Complex* roots) {
  for (int i = threadIdx.x; i < LENGTH; i += THREADS) shared_roots()[i] = roots[i];
  __syncthreads();
}

// In the pass next to the input a thread owns one line of a square. In the pass next to the bins it owns one column.
DEVICE Complex* own_line() { return squares() + threadIdx.x % LANES * SQUARE + threadIdx.x / LANES * LINE; }
DEVICE Complex* own_column() { return squares() + threadIdx.x / RADIX * SQUARE + threadIdx.x % RADIX; }

DEVICE void apply_roots(Complex* z) {
  UNROLL
  for (int k = 1; k < RADIX; ++k) z[k] = z[k] * shared_roots()[k * RADIX + threadIdx.x / LANES];
}

DEVICE void transform_own_column() {
  Complex z[RADIX];
  UNROLL
  for (int i = 0; i < RADIX; ++i) z[i] = own_column()[i * LINE];
  fft(z);
  UNROLL
  for (int i = 0; i < RADIX; ++i) own_column()[i * LINE] = z[i];
}
