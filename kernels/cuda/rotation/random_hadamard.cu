// fastjl.random_hadamard, which is (F (x) H) D / sqrt(n), or with ADJOINT its adjoint. A point is ORDER blocks of BLOCK
// numbers. D flips signs, H transforms each block, and the small matrix F combines the blocks. The adjoint gets the
// transpose of F, and flips last.
//
// A thread block takes POINTS points, in two phases that meet in shared memory:
//
//   transform   a warp reads a *slab* of 1024 numbers, which is whole blocks, and transforms it with shuffles
//   combine     a thread sums a *patch* of the result: WIDTH neighbouring numbers in each of HEIGHT blocks
//
// No block is longer than a slab, because Python moves any further factors of H into F. F includes the scale.
#include "common/flips.cuh"
#include "common/layout.cuh"
#include "hadamard/butterflies.cuh"
#include "rotation/pieces.cuh"

constexpr int N = ORDER * BLOCK, HELD = 32, SLAB = 32 * HELD;
constexpr int GROUPS = (ORDER + HEIGHT - 1) / HEIGHT, PATCHES = GROUPS * BLOCK / WIDTH;  // in a point
constexpr int PADDED_HEIGHT = (HEIGHT + VECTOR - 1) / VECTOR * VECTOR;

extern __shared__ Vector shared_memory[];

// Where the thread block's number `index` is. IS_PACKED says that the points follow each other with no gaps.
DEVICE const Input* place_of(const char* x, const Layout& from, u32 index) {
  if (IS_PACKED) return (const Input*)x + index;
  return (const Input*)(x + index / N * from.row_stride + index % N * from.stride);
}

// Value j of a thread is number (j / WIDTH * 32 + lane) * WIDTH + j % WIDTH of the slab, and has bit j of `signs`.
DEVICE void transform_slab(const char* x, const Layout& from, u32 slab, u32 count, const u32* signs, Real* points) {
  const u32 lane = threadIdx.x % 32, first = slab * SLAB + lane * WIDTH;
  const u32 own_signs = ADJOINT ? 0 : signs[slab * 32 + lane];
  Real v[HELD] = {};
  UNROLL
  for (int j = 0; j < HELD; j += WIDTH)
    if (first + 32 * j < count) load<WIDTH>(place_of(x, from, first + 32 * j), 0, v + j);
  UNROLL
  for (int j = 0; j < (ADJOINT ? 0 : HELD); ++j) v[j] = flipped(v[j], own_signs, j);
  UNROLL
  for (int stage = 0; stage < log2_of(BLOCK); ++stage) {
    const int lane_stage = stage - log2_of(WIDTH);
    if (0 <= lane_stage && lane_stage < 5) butterflies_across_lanes<HELD>(v, lane, 1 << lane_stage);
    else butterflies<HELD>(v, lane_stage < 0 ? stage : stage - 5);
  }
  UNROLL
  for (int j = 0; j < HELD; j += WIDTH)
    if (POINTS * N % SLAB == 0 || first + 32 * j < POINTS * N) store<WIDTH>(points + first + 32 * j, 0, v + j);
}

// `factors` has the shape (GROUPS, ORDER, PADDED_HEIGHT). For the adjoint, `signs` has two words for each patch.
DEVICE void combine_patch(const Real* point, u32 patch, const Real* factors, const u32* signs, char* out, i64 stride) {
  const u32 group = patch / (BLOCK / WIDTH), column = patch % (BLOCK / WIDTH) * WIDTH;
  Real sums[HEIGHT * WIDTH] = {};
  UNROLL_BY(4)
  for (int j = 0; j < ORDER; ++j) {
    Real numbers[WIDTH], by[PADDED_HEIGHT];
    load<WIDTH>(point + j * BLOCK + column, 0, numbers);
    load<PADDED_HEIGHT, VECTOR>(factors + (group * ORDER + j) * PADDED_HEIGHT, VECTOR, by);
    UNROLL
    for (int i = 0; i < HEIGHT * WIDTH; ++i) sums[i] += by[i / WIDTH] * numbers[i % WIDTH];
  }
  UNROLL
  for (int i = 0; i < (ADJOINT ? HEIGHT * WIDTH : 0); ++i)
    sums[i] = flipped(sums[i], signs[2 * patch + i / 32], i % 32);
  out += (group * HEIGHT * BLOCK + column) * stride;
  UNROLL
  for (int i = 0; i < HEIGHT; ++i)
    if (i < ORDER - (GROUPS - 1) * HEIGHT || group + 1 < GROUPS)
      store<WIDTH>((Output*)(out + i * BLOCK * stride), 0, sums + i * WIDTH);
}

// `out` may be x.
KERNEL random_hadamard(const char* x, char* out, const u32* __restrict__ signs, const Real* __restrict__ factors,
                       Layout from, Layout to, i64 rows) {
  const i64 row = (i64)blockIdx.x * POINTS;
  const u32 count = min(rows - row, (i64)POINTS);
  Real* const points = (Real*)shared_memory;
  ROLLED
  for (u32 slab = threadIdx.x / 32; slab * SLAB < count * N; slab += THREADS / 32)
    transform_slab(x + row * from.row_stride, from, slab, count * N, signs, points);
  __syncthreads();
  ROLLED
  for (u32 item = threadIdx.x; item < count * PATCHES; item += THREADS)
    combine_patch(points + item / PATCHES * N, item % PATCHES, factors, signs,
                  out + (row + item / PATCHES) * to.row_stride, WIDTH > 1 ? sizeof(Output) : to.stride);
}
