// out = scale * D U^H R^T y, the adjoint of fourier/forward.cu, in one write of `out`. The layout is that of
// fourier/tile.cuh.
//
// Kept row k adds c W^(k l) and its conjugate to point l of subsequence q, where c is y[k] times q's twiddle and W =
// exp(-2 pi i / L). So each tile is filled with c at bin k and its conjugate at bin -k, and then takes a forward FFT.
#include "fourier/tile.cuh"

// One kept row. Rows that add to the same two bins belong to one thread, so no atomics are needed. These structs mirror
// fastjl/backends/cuda/fourier/thread_tables.py.
struct Entry {
  Turn turn;  // half the twiddle's angle per subsequence
  Complex ratio, square;
  Real weight;
  u32 places, output;
};

struct Tables {
  Complex roots[LENGTH];
  u32 counts[THREADS];
  Entry entries[1][THREADS];  // really as many lines as the largest count
};

// Adds one row's terms to every FFT of the tile.
DEVICE void spread(const Entry& entry, Complex given, u32 step) {
  Complex* const bin = squares() + (entry.places & 0xffff);
  Complex* const mirror = squares() + (entry.places >> 16);
  Complex even = given * twiddle(entry.turn, 2 * PER_STEP * (u64)step + COSINE);
  UNROLL
  for (int a = 0; a < LANES; ++a, even = even * entry.square) {
    const Complex odd = even * entry.ratio;
    bin[a * SQUARE] = bin[a * SQUARE] + Complex{even.re - odd.im, even.im + odd.re};
    mirror[a * SQUARE] = mirror[a * SQUARE] + Complex{even.re + odd.im, odd.re - even.im};
  }
}

KERNEL fourier_adjoint(char* y, char* out, Real*, const u32* sign_table, const Tables* tables, Plan plan, Real scale) {
  const u32 count = tables->counts[threadIdx.x];
  copy_roots(tables->roots);
  ROLLED
  for (WorkRange work(plan); work.left; work.advance(plan)) {
    const Reduction reduction(plan.tiling, work.next);
    const OutputView outputs(plan, y, reduction);
    Signs<2 * RADIX> signs;
    signs.load(sign_table, work.next.tile, 0);
    UNROLL
    for (int k = 0; k < RADIX; ++k) own_line()[k] = {0, 0};
    __syncthreads();
    const Entry* next = &tables->entries[0][threadIdx.x];
    ROLLED
    for (u32 i = 0; i < count; ++i, next += THREADS) {
      const Entry entry = *next;
      const char* at = outputs.corner + COMPONENTS * entry.output * outputs.stride;
      const Real weight = scale * entry.weight, imaginary = COSINE ? 0 : (Real) * (const Input*)(at + outputs.stride);
      spread(entry, {weight * (Real) * (const Input*)at, -weight * imaginary}, work.next.tile - reduction.first_tile);
    }
    __syncthreads();
    transform_own_column();
    __syncthreads();
    Complex z[RADIX];
    UNROLL
    for (int k = 0; k < RADIX; ++k) z[k] = own_line()[k];
    apply_roots(z);
    fft(z);

    Real v[2 * RADIX];
    UNROLL
    for (int j = 0; j < 2 * RADIX; ++j)
      v[j] = signs.applied(j % 2 == is_mirrored(j / 2) ? z[j / 2].re : z[j / 2].im, j);
    TileView(plan.tiling, work.next).each_load<Real>(plan, out, [&](int p, char* at, bool exists) {
      if (exists && WIDTH == 2) *(Complex*)at = {v[WIDTH * p], v[WIDTH * p + WIDTH - 1]};
      if (exists && WIDTH == 1) *(Real*)at = v[p];
    });
  }
}
