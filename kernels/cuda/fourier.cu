// Sign flip, DCT or DFT and subsample in one read of the input, pruned by decimation; and the
// adjoint. With P = L Q and F_q the L-point DFT of subsequence q < Q, output k is
//   DFT:  sum over q of exp(-2 pi i k q / P) F_q[k mod L],           subsequence x[Q l + q]
//   DCT:  Re of the sum of exp(-2 pi i k (2q + 1) / 4P) F_q[k mod L], subsequence x[2Q l + q],
// where x continues past P as its mirror image.
//
// A step takes CHUNK neighbouring subsequences. Each has a plane of the tile, and two planes are
// the real and imaginary parts of one complex FFT. Short blocks lie one after another in a plane.

constexpr int PLANE = TILE / CHUNK;

struct alignas(2 * sizeof(Real)) Complex {
  Real re, im;
  DEVICE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  DEVICE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  DEVICE Complex operator*(Complex b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  DEVICE Complex conjugate() const { return {re, -im}; }
  DEVICE Complex times_i() const { return {-im, re}; }
};

// Per kept row: the twiddle of subsequence 0, halved, and the ratio between neighbours.
struct Weights {
  Complex first, ratio;
};

// That ratio's angle as a 128-bit fraction of a turn, which keeps its multiples exact.
struct alignas(16) Turn {
  u64 high, low;
};

DEVICE void sin_cos_pi(float x, float* s, float* c) { sincospif(x, s, c); }
DEVICE void sin_cos_pi(double x, double* s, double* c) { sincospi(x, s, c); }

DEVICE Complex step_twiddle(Turn turn, i64 step) {
  const u64 q = (u64)step * CHUNK;
  Complex z;
  sin_cos_pi((Real)(i64)(turn.high * q + __umul64hi(turn.low, q)) * (Real)1.0842021724855044e-19, &z.im, &z.re);
  return z.conjugate();
}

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

KERNEL fourier_forward(const char* __restrict__ x, Layout x_layout, char* out, Layout out_layout, Geometry g,
                       Real scale, const u8* __restrict__ signs, const i64* __restrict__ rows,
                       const Weights* __restrict__ weights, const Turn* __restrict__ turns,
                       const Complex* __restrict__ roots) {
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
      sums[0] = sums[0] + sum * (w.first * step_twiddle(turns[slot.k], step));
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

DEVICE int folded(i64 row, int levels) {
  const int mask = (1 << levels) - 1, bin = (int)row & mask, mirror = -bin & mask;
  return bin < mirror ? bin : mirror;
}

// `order` sorts the outputs by the pair of bins that they touch. The first of each adds them all.
KERNEL fourier_adjoint(const char* __restrict__ y, Layout y_layout, char* out, Layout out_layout, Geometry g,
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
        Complex even = given * (weights[k].first * step_twiddle(turns[k], step)).conjugate();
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
