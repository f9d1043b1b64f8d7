// The adjoint of the sampled DCT and DFT: spread, transform, flip, and one write of the result.
//
// Kept row k gives subsequence q the term c W^(k l) plus its conjugate, where c is the twiddled
// input and W = exp(-2 pi i / L). That is a forward FFT of c at bin k, and its conjugate at bin -k.
#include "fourier/tile.cuh"

// Rows that touch the same two bins belong to one thread. These mirror fourier_tables.py.
struct Entry {
  Turn turn;  // the angle of half a subsequence
  Complex ratio, square;
  Real weight;
  u32 places, output;
};

struct Tables {
  Complex roots[LENGTH];
  u32 counts[THREADS];
  Entry entries[1][THREADS];  // as many lines as the largest count
};

// Adds one row's terms to every FFT of the tile.
DEVICE void spread(const Entry& entry, Complex given, u32 step) {
  Complex* const bin = squares() + (entry.places & 0xffff);
  Complex* const mirror = squares() + (entry.places >> 16);
  Complex even = given * twiddle(entry.turn, 2 * PER_STEP * (u64)step + COSINE);
  UNROLL for (int a = 0; a < LANES; ++a, even = even * entry.square) {
    const Complex odd = even * entry.ratio;
    bin[a * SQUARE] = bin[a * SQUARE] + Complex{even.re - odd.im, even.im + odd.re};
    mirror[a * SQUARE] = mirror[a * SQUARE] + Complex{even.re + odd.im, odd.re - even.im};
  }
}

KERNEL fourier_adjoint(char* y, char* out, Real*, const u32* sign_table, const Tables* tables, Plan plan, Real scale) {
  const u32 count = tables->counts[threadIdx.x];
  copy_roots(tables->roots);
  ROLLED for (Share share(plan); share.left; share.advance(plan)) {
    const Unit unit(plan.tiling, share.next);
    const Slots slots(plan, y, unit);
    Signs<2 * RADIX> signs;
    signs.load(sign_table, share.next.tile, 0);
    UNROLL for (int k = 0; k < RADIX; ++k) own_line()[k] = {0, 0};
    __syncthreads();
    const Entry* next = &tables->entries[0][threadIdx.x];
    ROLLED for (u32 i = 0; i < count; ++i, next += THREADS) {
      const Entry entry = *next;
      const char* at = slots.corner + PARTS * entry.output * slots.stride;
      const Real weight = scale * entry.weight, imaginary = COSINE ? 0 : (Real) * (const Input*)(at + slots.stride);
      spread(entry, {weight * (Real) * (const Input*)at, -weight * imaginary}, share.next.tile - unit.first_tile);
    }
    __syncthreads();
    transform_own_column();
    __syncthreads();
    Complex z[RADIX];
    UNROLL for (int k = 0; k < RADIX; ++k) z[k] = own_line()[k];
    apply_roots(z);
    fft(z);

    Real v[2 * RADIX];
    UNROLL for (int j = 0; j < 2 * RADIX; ++j) v[j] = signs.applied(j % 2 == is_mirrored(j / 2) ? z[j / 2].re : z[j / 2].im, j);
    Window(plan.tiling, share.next).each_packet<Real>(plan, out, [&](int p, char* at, bool exists) {
      if (exists && WIDTH == 2) *(Complex*)at = {v[WIDTH * p], v[WIDTH * p + WIDTH - 1]};
      if (exists && WIDTH == 1) *(Real*)at = v[p];
    });
  }
}
