// Adds the pieces of each unit that several shares had a part in. The order is fixed, unlike atomics'.
#include "common/plan.cuh"

DEVICE u32 share_holding(const Shares& shares, u32 tile) {
  const u32 position = tile / (u32)shares.granule;
  const u32 least = shares.least, in_longer = (u32)shares.longer * (least + 1);
  return position < in_longer ? position / (least + 1) : (u32)shares.longer + (position - in_longer) / least;
}

// blockIdx.y picks some slots. `team` threads share each, where a unit has many pieces.
KERNEL add_partial_sums(Real* pieces, char* out, Plan plan) {
  __shared__ Real partial_sums[THREADS];
  const Tiling& tiling = plan.tiling;
  const int team = plan.shares.team;
  // blockIdx.x counts units, or, if they are many, the shares that begin inside one.
  const bool by_unit = plan.shares.units <= plan.shares.blocks;
  const u32 segments = (u32)(tiling.tiles + tiling.first_step - 1) / (u32)tiling.steps + 1;
  const Unit unit = by_unit ? Unit(tiling, blockIdx.x / segments, blockIdx.x % segments)
                            : Unit(tiling, Cursor(tiling, share_start(plan.shares, blockIdx.x)));
  const u32 origin = unit.group * (u32)tiling.tiles, begin = origin + unit.first_tile;
  const u32 first = share_holding(plan.shares, begin), last = share_holding(plan.shares, origin + unit.end_tile - 1);
  if (first == last || (!by_unit && first + 1 != blockIdx.x)) return;

  const Slots slots(plan, out, unit);
  const u32 width = THREADS / team, member = threadIdx.x / width, used = slots.rows * (u32)plan.outputs.per_row;
  const bool first_begins_here = share_start(plan.shares, first) == begin;
  ROLLED for (u32 start = blockIdx.y * width; start < used; start += gridDim.y * width) {
    const u32 slot = start + threadIdx.x % width;
    Real sum = 0;
    if (slot < used) {
      UNROLL_BY(4) for (u32 block = first + member; block <= last; block += team)
        sum += piece_of(plan, pieces, block, block > first || first_begins_here)[slot];
    }
    if (team > 1) {
      __syncthreads();
      partial_sums[threadIdx.x] = sum;
      __syncthreads();
      if (member == 0) ROLLED for (int other = 1; other < team; ++other) sum += partial_sums[threadIdx.x + other * width];
    }
    if (member == 0 && slot < used) slots.with(plan, slot, [&](char* at) { *(Real*)at = sum; });
  }
}
