// The same as rotation/rotate.cu, which has the formula, in half the instructions. It takes contiguous points in
// float32 arithmetic, whose WINDOW + REST numbers are a whole number of *chunks*.
//
// A TEAM of threads shares a point, and takes turns between two layouts of a window:
//
//   across   a thread holds WIDTH numbers of every chunk, and transforms all but the bits that tell the threads apart
//   within   a thread holds whole chunks, and transforms those bits
//
// A round is: across | within, for its first window and then its second | across. So two transforms take two
// transpositions through shared memory, and no shuffle. The chunks outside the window wait in shared memory. The
// numbers that are mixed between rounds lie a whole number of chunks apart, and so in one thread.
//
// The transforms are not normalised. With root = sqrt(WINDOW), a round finds the waiting chunks root times too large,
// like the window after one transform. It leaves the window WINDOW times too large, and the others root times.
#include "common/flips.cuh"
#include "hadamard/butterflies.cuh"
#include "rotation/pieces.cuh"

constexpr int CHUNK = TEAM * WIDTH, INSIDE = WINDOW / CHUNK, OUTSIDE = REST / CHUNK;
constexpr int HELD = WINDOW / TEAM, WORDS = (HELD + 31) / 32;  // by a thread: numbers, and words of their signs
constexpr int PITCH = CHUNK + VECTOR;  // so that threads which each take a chunk miss each other's banks

extern __shared__ Vector shared_memory[];

// One thread's signs for one transform.
struct Signs {
  u32 words[WORDS];

  DEVICE Signs(const u32* own, int transform) {
    UNROLL
    for (int i = 0; i < WORDS; ++i) words[i] = own[(transform * WORDS + i) * TEAM];
  }

  template <int Count>
  DEVICE void flip(Real* v, int first = 0) const {
    UNROLL
    for (int j = 0; j < Count; ++j) v[j] = negated_if(v[j], words[(first + j) / 32], (first + j) % 32);
  }
};

// Whether a round begins with the last window. It ends with the other one.
DEVICE constexpr bool begins_last(int round) { return OUTSIDE && round % 2 != ADJOINT; }

// Finishes one window's transform and starts the other's. A thread whose chunk is only in the one swaps it for the
// chunk INSIDE places away, which is only in the other.
DEVICE void transform_within_chunks(Real* point, int member, bool is_last, const Signs& signs) {
  UNROLL
  for (int first = 0; first < INSIDE; first += TEAM) {
    const bool swaps = first < OUTSIDE && (first + TEAM <= OUTSIDE || first + member < OUTSIDE);
    Real v[CHUNK], *chunk = point + (first + member + (swaps && is_last ? INSIDE : 0)) * PITCH;
    load<CHUNK, VECTOR>(chunk, VECTOR, v);
    all_butterflies<CHUNK>(v, log2_of(WIDTH));
    if (ADJOINT) signs.flip<CHUNK>(v, first * WIDTH);
    if (swaps) {
      store<CHUNK, VECTOR>(chunk, VECTOR, v);
      chunk += (is_last ? -INSIDE : INSIDE) * PITCH;
      load<CHUNK, VECTOR>(chunk, VECTOR, v);
    }
    if (!ADJOINT) signs.flip<CHUNK>(v, first * WIDTH);
    all_butterflies<CHUNK>(v, log2_of(WIDTH));
    store<CHUNK, VECTOR>(chunk, VECTOR, v);
  }
}

// Mixes the waiting chunks with those at the far end of the window, and brings all to the scales that a round expects.
template <bool IsLast>
DEVICE void mix(Real* v, Real* own, Real c, Real s_over_root) {
  constexpr int FIRST = IsLast ? INSIDE - OUTSIDE : 0;
  const Real signed_c = IsLast ? -c : c, own_share = signed_c / WINDOW;
  UNROLL
  for (int k = 0; k < INSIDE; ++k) {
    const bool is_mixed = FIRST <= k && k < FIRST + OUTSIDE;
    Real other[WIDTH], *const waiting = own + (k - FIRST + (IsLast ? 0 : INSIDE)) * PITCH;
    if (is_mixed) load<WIDTH>(waiting, 0, other);
    UNROLL
    for (int i = 0; i < WIDTH; ++i) {
      const Real held = v[k * WIDTH + i];
      v[k * WIDTH + i] = is_mixed ? own_share * held + s_over_root * other[i] : held * (Real(1) / WINDOW);
      if (is_mixed) other[i] = s_over_root * held - signed_c * other[i];
    }
    if (is_mixed) store<WIDTH>(waiting, 0, other);
  }
}

// Copies the chunks outside a window, which begin at chunk `first`.
template <class From, class To>
DEVICE void copy_outside(const From* from, int from_pitch, To* to, int to_pitch, int first, Real factor) {
  UNROLL
  for (int k = first; k < first + OUTSIDE; ++k) {
    Real v[WIDTH];
    load<WIDTH>(from + k * from_pitch, 0, v);
    UNROLL
    for (int i = 0; i < WIDTH; ++i) v[i] *= factor;
    store<WIDTH>(to + k * to_pitch, 0, v);
  }
}

// `all_signs` has the shape (2 ROUNDS, WORDS, TEAM). Strides are in bytes. `out` may be x.
KERNEL rotate_chunks(const char* x, char* out, const u32* __restrict__ all_signs, i64 x_stride, i64 out_stride,
                     i64 points, Real root, Real c, Real s_over_root) {
  constexpr int FIRST_ROUND = ADJOINT ? ROUNDS - 1 : 0, LAST_ROUND = ADJOINT ? 0 : ROUNDS - 1, STEP = ADJOINT ? -1 : 1;
  const u32 member = threadIdx.x % TEAM;
  const i64 row = (i64)blockIdx.x * (THREADS / TEAM) + threadIdx.x / TEAM;
  Real *const point = (Real*)shared_memory + threadIdx.x / TEAM * POINT_PITCH, *const own = point + member * WIDTH;

  // Past the end of the batch, teams repeat the last point, and store nothing.
  const Input* const given = (const Input*)(x + min(row, points - 1) * x_stride) + member * WIDTH;
  Real v[HELD];
  copy_outside(given, CHUNK, own, PITCH, begins_last(FIRST_ROUND) ? 0 : INSIDE, root);
  load<HELD>(given + (begins_last(FIRST_ROUND) ? REST : 0), CHUNK, v);

  // Mixing comes first in the loop. With an exit before it, ptxas would make a second copy of the long body.
  ROLLED
  for (int round = FIRST_ROUND; round != LAST_ROUND + STEP; round += STEP) {
    const bool is_last = begins_last(round);
    if (round != FIRST_ROUND) is_last ? mix<true>(v, own, c, s_over_root) : mix<false>(v, own, c, s_over_root);
    const Signs across(all_signs + member, 2 * round), within(all_signs + member, 2 * round + 1);
    if (!ADJOINT) across.flip<HELD>(v);
    all_butterflies<HELD>(v);
    store<HELD>(own + (is_last ? OUTSIDE : 0) * PITCH, PITCH, v);
    wait_for<TEAM>();
    transform_within_chunks(point, member, is_last, within);
    wait_for<TEAM>();
    load<HELD>(own + (is_last ? 0 : OUTSIDE) * PITCH, PITCH, v);
    all_butterflies<HELD>(v);
    if (ADJOINT) across.flip<HELD>(v);
  }

  if (row >= points) return;
  Output* const result = (Output*)(out + row * out_stride) + member * WIDTH;
  store<HELD>(result + (begins_last(LAST_ROUND) ? 0 : REST), CHUNK, v, Real(1) / WINDOW);
  copy_outside(own, PITCH, result, CHUNK, begins_last(LAST_ROUND) ? INSIDE : 0, root / WINDOW);
}
