// fastjl.rotation, or with ADJOINT its adjoint, for points that fit shared memory. A point has two *windows*: its first
// WINDOW numbers and its last. A round flips signs and applies the orthonormal Hadamard matrix in one window, and then
// in the other. Between rounds, the numbers at the two ends are mixed in pairs:
//
//   x[i], x[WINDOW + i]  <-  c x[i] + s x[WINDOW + i],  s x[i] - c x[WINDOW + i]
//
// Rounds take turns in which window comes first. The adjoint takes the same steps backwards.
//
// This kernel takes any length, strides and precision. rotation/chunks.cu is for the usual ones.
//
// A *team* of threads holds one point in shared memory, in its natural order. A window has the shape (WARPS, VALUES,
// 32). One pass transforms the last two axes, with shuffles and in registers, and another the first. Neighbouring
// threads always take neighbouring numbers, so no two meet in a bank, wherever the window begins.
#include "common/flips.cuh"
#include "common/layout.cuh"
#include "common/rounding.cuh"
#include "hadamard/butterflies.cuh"

constexpr int TEAM = WINDOW / VALUES, WARPS = TEAM / 32, TEAMS = THREADS / TEAM;

extern __shared__ Vector shared_memory[];

// Bit j of `signs` is that of this thread's value j.
DEVICE void transform_within_warps(Real* window, u32 member, u32 signs, Real scale) {
  Real* const own = window + member / 32 * (32 * VALUES) + member % 32;
  Real v[VALUES];
  UNROLL
  for (int j = 0; j < VALUES; ++j) v[j] = ADJOINT ? own[32 * j] : flipped(own[32 * j], signs, j);
  UNROLL
  for (int bit = 1; bit < 32; bit *= 2) butterflies_across_lanes<VALUES>(v, member, bit);
  all_butterflies<VALUES>(v);
  UNROLL
  for (int j = 0; j < VALUES; ++j) own[32 * j] = scale * (ADJOINT ? flipped(v[j], signs, j) : v[j]);
  wait_for<TEAM>();
}

DEVICE void transform_across_warps(Real* window, u32 member) {
  if constexpr (WARPS > 1) {
    UNROLL
    for (int first = 0; first < 32 * VALUES; first += TEAM) {
      Real v[WARPS], *const own = window + first + member;
      UNROLL
      for (int w = 0; w < WARPS; ++w) v[w] = own[w * 32 * VALUES];
      all_butterflies<WARPS>(v);
      UNROLL
      for (int w = 0; w < WARPS; ++w) own[w * 32 * VALUES] = v[w];
    }
    __syncthreads();
  }
}

// Calls visit(i) for this thread's share of a row. Warps begin at multiples of 32 numbers in memory, so that they touch
// no sector twice. The count of turns is fixed, so that all loads can be under way at once.
template <class T, class Visit>
DEVICE void for_own_numbers(const char* row, u32 n, u32 member, Visit visit) {
  const u32 first = member - (u32)((u64)row / sizeof(T) % 32);
  UNROLL
  for (int turn = 0; turn < TURNS; ++turn)
    if (first + turn * TEAM < n) visit(first + turn * TEAM);
}

// `all_signs` has the shape (TRANSFORMS, TEAM). `out` may be x.
KERNEL rotate(const char* x, char* out, const u32* __restrict__ all_signs, Layout from, Layout to, i64 points, u32 n,
              Real scale, Real c, Real s) {
  const u32 member = threadIdx.x % TEAM, rest = n - WINDOW;
  Real* const point = (Real*)shared_memory + threadIdx.x / TEAM * n;
  u32 signs[TRANSFORMS];
  UNROLL
  for (int step = 0; step < TRANSFORMS; ++step) signs[step] = all_signs[step * TEAM + member];

  ROLLED
  for (i64 row = (i64)blockIdx.x * TEAMS + threadIdx.x / TEAM; row < points; row += (i64)gridDim.x * TEAMS) {
    const char* const given = x + row * from.row_stride;
    const i64 stride = ARE_CONTIGUOUS ? sizeof(Input) : from.stride;
    for_own_numbers<Input>(given, n, member, [&](u32 i) { point[i] = (Real) * (const Input*)(given + i * stride); });
    wait_for<TEAM>();

    ROLLED
    for (int done = 0; done < TRANSFORMS; ++done) {
      const int step = ADJOINT ? TRANSFORMS - 1 - done : done;
      if (done && done % 2 == 0) {
        ROLLED
        for (u32 i = member; i < rest; i += TEAM) {
          const Real head = point[i], tail = point[WINDOW + i];
          point[i] = c * head + s * tail, point[WINDOW + i] = s * head - c * tail;
        }
        wait_for<TEAM>();
      }
      u32 own_signs = 0;  // an index that is not constant would move the array out of registers
      UNROLL
      for (int each = 0; each < TRANSFORMS; ++each) own_signs = each == step ? signs[each] : own_signs;
      Real* const window = point + ((step + 1) & 2 ? rest : 0);
      if (ADJOINT) transform_across_warps(window, member);
      transform_within_warps(window, member, own_signs, scale);
      if (!ADJOINT) transform_across_warps(window, member);
    }

    char* const result = out + row * to.row_stride;
    const i64 step = ARE_CONTIGUOUS ? sizeof(Output) : to.stride;
    for_own_numbers<Output>(result, n, member, [&](u32 i) { assign(*(Output*)(result + i * step), point[i]); });
    wait_for<TEAM>();
  }
}
