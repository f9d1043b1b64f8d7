// fastjl.sketch of points that lie in columns, where the sums of a sector's POINTS points are too large for one thread
// block. sketch/tile.cuh has the formula.
//
// Two thread blocks, told apart by blockIdx.y, take the same tiles at the same time, so that one finds them in the
// cache. Each keeps half of the rows of the sums. Row b of the transform is that of (upper rows) +- (lower rows) of the
// input, with the sign of b's top bit. So after that first stage, each has only its own half to transform.
#include "sketch/outputs.cuh"
#include "sketch/tile.cuh"

constexpr int SIZE = ROWS * LANES, KEPT = ROWS / 2, LANE_BYTES = POINTS * sizeof(Real);

extern __shared__ Vector shared_memory[];

// Neighbouring threads take neighbouring points. So they use different banks, and load whole sectors.
DEVICE Real& sum_at(u32 place, u32 point) { return ((Real*)shared_memory)[place * POINTS + point]; }

// view.at(place). Only from a chain of carries does ptxas make one instruction here, and not three.
DEVICE const Input* address_in(const TileView& view, u32 place) {
  if constexpr (sizeof(Stride) == 8) return (const Input*)view.at(place);
  u64 address = __cvta_generic_to_global(view.corner);
  asm("{ .reg .b32 low, high; mov.b64 {low, high}, %0; mad.lo.cc.s32 low, %1, %2, low;"
      "madc.hi.s32 high, %1, %2, high; mov.b64 %0, {low, high}; }"
      : "+l"(address)
      : "r"(place), "r"((int)view.stride));
  return (const Input*)__cvta_global_to_generic(address);
}

// The first stage of this half's transform. Rows are loaded in batches, since the registers cannot hold them all.
template <bool IsWhole>
DEVICE void gather(const TileView& view, const Sources& sources, const LaneSigns& signs, u32 lane, Real* v) {
  constexpr int PAIRS = IsWhole ? 16 : 8;
  UNROLL
  for (int first = 0; first < KEPT; first += PAIRS) {
    Input numbers[2][PAIRS];
    UNROLL
    for (int i = 0; i < 2 * PAIRS; ++i) {
      const u32 place = sources.keys[first + i / 2 + i % 2 * KEPT] ^ lane;
      numbers[i % 2][i / 2] = IsWhole || view.holds(place) ? *address_in(view, place) : Input{};
    }
    const u32 upper = signs.words[first / 32], lower = signs.words[(first + KEPT) / 32] ^ -blockIdx.y;
    UNROLL
    for (int a = first; a < first + PAIRS; ++a) v[a] = negated_if((Real)numbers[0][a - first], upper, a % 32);
    UNROLL
    for (int a = first; a < first + PAIRS; ++a) v[a] += negated_if((Real)numbers[1][a - first], lower, a % 32);
  }
}

KERNEL sketch_halves(char* x, char* out, Real* partial_sums, const u32* records, Sources sources, const u32* members,
                     u32 depth, Plan plan, Real scale) {
  const u32 lane = threadIdx.x / POINTS, own_point = threadIdx.x % POINTS, half = blockIdx.y;
  WorkRange work(plan);
  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const u32 length = work.split_length(reduction), m = plan.outputs.per_row;
    // Past the end of the batch, threads repeat the last point.
    char* const point = x + min((i64)reduction.group * POINTS + own_point, plan.tiling.rows - 1) * plan.long_array.row;
    UNROLL
    for (int i = 0; i < KEPT / VECTOR; ++i) shared_memory[i * THREADS + threadIdx.x] = {};
    ROLLED
    for (u32 tile = work.next.tile; tile < work.next.tile + length; ++tile) {
      const u32* const record = record_of(records, tile, LANES);
      const i64 column = plan.tiling.first_column + (i64)tile * SIZE;
      // Positions count from the last even tile. If they were the same in every tile, ptxas would keep and spill them.
      const u32 before = tile % 2 * SIZE;
      const TileView view(point, plan.long_array.column, plan.tiling.columns, column - before, before + SIZE);
      LaneSigns signs;
      signs.load(record, 0, LANES, lane);
      Real v[KEPT];
      if (view.count == before + SIZE) gather<true>(view, sources, signs, before + lane, v);
      else gather<false>(view, sources, signs, before + lane, v);

      // Moved by half a record's signs or shifts, their first half is this block's own.
      signs.load(record + half * (SIGN_WORDS / 2) * LANES, 1, LANES, lane);
      const ShiftedLanes<KEPT> shifted(record + half * KEPT * sizeof(Shift) / 4, LANES, lane);
      all_butterflies<KEPT>(v);
      __syncthreads();
      char* const own_sums = (char*)&sum_at(0, own_point);
      const auto place = [&](int b) { return (Real*)(own_sums + shifted[b] * LANE_BYTES) + b * THREADS; };
      add_rows<KEPT, true>(v, 0, signs, place);
    }
    work.skip(plan, length);
    __syncthreads();
    // Each row of sums is folded onto its own band of outputs, so each half has its own outputs.
    const OutputView outputs = work.destination(plan, out, partial_sums, reduction, length);
    const auto sum = [](u32 place, u32 point) { return sum_at(place % (SIZE / 2), point); };
    write_outputs(outputs, half ? m / 2 : 0, half ? m : m / 2, m, members, depth, SIZE, scale, sum);
    __syncthreads();
  }
}
