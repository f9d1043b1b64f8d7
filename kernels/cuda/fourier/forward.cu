// y = scale * R U D x in one read of x, where U is the DCT or DFT, D flips signs and R keeps m rows. fourier/tile.cuh
// has the formula and the layout of a tile, and common/plan.cuh the division of the work.
//
// Each thread keeps the sums of KEPT rows in registers. With PREFETCHES, the next tile's loads are issued before this
// tile's FFTs.
#include "fourier/tile.cuh"

constexpr int ENTRIES = KEPT * THREADS;

// Entry i * THREADS + t describes kept row i of thread t. This mirrors fastjl/backends/cuda/fourier/thread_tables.py.
struct Tables {
  Turn turns[ENTRIES];                        // half the twiddle's angle per subsequence
  Complex ratios[ENTRIES], squares[ENTRIES];  // the ratio of twiddles one subsequence apart, and its square
  Complex roots[LENGTH];
  Real weights[ENTRIES];
  u32 places[ENTRIES];   // of bins k and -k in a square, in 16 bits each
  u32 outputs[ENTRIES];  // the index in y, for the first m entries
};

// This thread's raw input and signs for one tile.
struct PrefetchedTile {
  VectorLoad loads[2 * RADIX / WIDTH];
  Signs<2 * RADIX> signs;

  DEVICE void fetch(const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    signs.load(sign_table, at.tile, log2_of(ROWS));
    TileView(plan.tiling, at).each_load<Input>(plan, x, [&](int p, char* address, bool exists) {
      if (exists) loads[p].load(address);
      else loads[p].clear();
    });
  }

  // Clearing the registers on the other branch tells the compiler that the old tile is dead in both.
  DEVICE void fetch_if(bool exists, const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    if (exists) fetch(plan, x, sign_table, at);
    else *this = {};
  }

  DEVICE void unpack(Complex* z) const {
    Real v[2 * RADIX];
    UNROLL
    for (int p = 0; p < 2 * RADIX / WIDTH; ++p) loads[p].unpack(signs, p * WIDTH, v);
    UNROLL
    for (int j = 0; j < RADIX; ++j) z[j] = {v[2 * j + is_mirrored(j)], v[2 * j + !is_mirrored(j)]};
  }
};

struct KeptRow {
  Turn turn;
  Complex ratio, square;
  u32 places;

  DEVICE void load(const Tables* tables, int i) {
    const int entry = i * THREADS + threadIdx.x;
    turn = tables->turns[entry], ratio = tables->ratios[entry], square = tables->squares[entry];
    places = tables->places[entry];
    if (sizeof(Real) == 4) turn.low = 0;  // far below float32's rounding
  }

  // Adds twice this tile's terms. Each complex FFT packs two real ones, whose bins k are (z + m) / 2 and (z - m) / 2i,
  // where z is its bin k and m the conjugate of its bin -k. Horner's rule first sums z and m over the tile's FFTs, with
  // their twiddles.
  DEVICE void add_to(Complex* sums, u32 step) const {
    const Complex *bin = squares() + (places & 0xffff), *mirror = squares() + (places >> 16);
    const Complex first = twiddle(turn, 2 * PER_STEP * (u64)step + COSINE);
    UNROLL
    for (int row = 0; row < ROWS; ++row) {
      const int last = ACROSS_ROWS ? row : LANES - 1;
      Complex z = bin[last * SQUARE], m = mirror[last * SQUARE];
      UNROLL
      for (int a = last - 1; a >= 0 && !ACROSS_ROWS; --a) {
        z = multiply_add(z, square, bin[a * SQUARE]);
        m = multiply_add(m, square.conjugate(), mirror[a * SQUARE]);
      }
      const Complex even = {z.re + m.re, z.im - m.im}, odd = {z.im + m.im, m.re - z.re};
      sums[row] = multiply_add(multiply_add(odd, ratio, even), first, sums[row]);
    }
  }
};

KERNEL fourier_forward(char* x, char* out, Real* partial_sums, const u32* signs, const Tables* tables, Plan plan,
                       Real scale) {
  WorkRange work(plan);
  PrefetchedTile prefetched;
  prefetched.fetch(plan, x, signs, work.next);
  KeptRow kept[KEPT];
  UNROLL
  for (int i = 0; i < KEPT && HOLDS_TWIDDLES; ++i) kept[i].load(tables, i);
  const u32 m = plan.outputs.per_row / COMPONENTS;
  copy_roots(tables->roots);

  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const u32 length = work.split_length(reduction), first_step = work.next.tile - reduction.first_tile;
    Complex sums[KEPT][ROWS] = {};
    ROLLED
    for (u32 step = first_step; step < first_step + length; ++step) {
      Complex z[RADIX];
      prefetched.unpack(z);
      const bool more = work.advance(plan);
      if (PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
      fft(z);
      apply_roots(z);
      __syncthreads();
      UNROLL
      for (int k = 0; k < RADIX; ++k) own_line()[k] = z[k];
      __syncthreads();
      transform_own_column();
      if (!PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
      __syncthreads();
      UNROLL
      for (int i = 0; i < KEPT; ++i) {
        if (i * THREADS + threadIdx.x >= m) break;
        if (!HOLDS_TWIDDLES) kept[i].load(tables, i);
        kept[i].add_to(sums[i], step);
      }
    }

    const OutputView outputs = work.destination(plan, out, partial_sums, reduction, length);
    UNROLL
    for (int i = 0; i < KEPT; ++i) {
      const u32 entry = i * THREADS + threadIdx.x;
      if (entry >= m) break;
      const Real weight = scale * tables->weights[entry];
      const u32 output = tables->outputs[entry];
      UNROLL
      for (int row = 0; row < ROWS; ++row)
        outputs.with(plan, COMPONENTS * (row * m + output), [&](char* at) {
          *(Real*)at = weight * sums[i][row].re;
          if (!COSINE) *(Real*)(at + outputs.stride) = weight * sums[i][row].im;
        });
    }
  }
}
