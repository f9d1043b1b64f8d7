// Finishes a kernel that follows common/plan.cuh: for each reduction that was split among thread blocks, out = the sum
// of their partial sums. `partial_sums` has shape (thread blocks, 2, outputs of a reduction). The order of addition is
// fixed, which atomics would not give.
#include "common/plan.cuh"

// The inverse of range_start: which thread block of the first kernel had that tile.
DEVICE u32 block_holding(const Partition& partition, u32 tile) {
  const u32 position = tile / (u32)partition.granularity;
  const u32 least = partition.least, in_longer = (u32)partition.longer * (least + 1);
  return position < in_longer ? position / (least + 1) : (u32)partition.longer + (position - in_longer) / least;
}

// blockIdx.x picks a reduction and blockIdx.y some of its outputs. If it has many partial sums, a team of threads
// shares each output.
KERNEL add_partial_sums(Real* partial_sums, char* out, Plan plan) {
  __shared__ Real team_sums[THREADS];
  const Tiling& tiling = plan.tiling;
  const int team = plan.partition.team;
  // If reductions outnumber the first kernel's thread blocks, most were not split. Then blockIdx.x stands for one of
  // those thread blocks instead, and picks the reduction that its range begins in.
  const bool by_reduction = plan.partition.reductions <= plan.partition.blocks;
  const u32 segments = (u32)(tiling.tiles + tiling.first_step - 1) / (u32)tiling.steps + 1;
  const Reduction reduction = by_reduction ? Reduction(tiling, blockIdx.x / segments, blockIdx.x % segments)
                                           : Reduction(tiling, Cursor(tiling, range_start(plan.partition, blockIdx.x)));
  const u32 origin = reduction.group * (u32)tiling.tiles, begin = origin + reduction.first_tile;
  const u32 first = block_holding(plan.partition, begin),
            last = block_holding(plan.partition, origin + reduction.end_tile - 1);
  if (first == last || (!by_reduction && first + 1 != blockIdx.x)) return;

  const OutputView outputs(plan, out, reduction);
  const u32 width = THREADS / team, member = threadIdx.x / width, used = outputs.rows * (u32)plan.outputs.per_row;
  const bool first_begins_here = range_start(plan.partition, first) == begin;
  ROLLED
  for (u32 start = blockIdx.y * width; start < used; start += gridDim.y * width) {
    const u32 output = start + threadIdx.x % width;
    Real sum = 0;
    if (output < used) {
      UNROLL_BY(4)
      for (u32 block = first + member; block <= last; block += team)
        sum += partial_sums_of(plan, partial_sums, block, block > first || first_begins_here)[output];
    }
    if (team > 1) {
      __syncthreads();
      team_sums[threadIdx.x] = sum;
      __syncthreads();
      if (member == 0) ROLLED
      for (int other = 1; other < team; ++other) sum += team_sums[threadIdx.x + other * width];
    }
    if (member == 0 && output < used) outputs.with(plan, output, [&](char* at) { *(Real*)at = sum; });
  }
}
