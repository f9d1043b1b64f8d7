// y = scale * R H D x on each block, for blocks that are no longer than a tile. A tile holds whole blocks, laid out as
// in hadamard/tile.cuh, so no sums are carried between tiles. places[i] is output i's position in shared memory.
#include "hadamard/input.cuh"

KERNEL hadamard_short(char* x, char* out, Real*, const u32* signs, const u16* places, Plan plan, Real scale) {
  WorkRange work(plan);
  PrefetchedTile prefetched;
  prefetched.fetch(plan, x, signs, work.next);
  ROLLED
  for (bool more = true; more;) {
    const Reduction reduction(plan.tiling, work.next.group, work.next.tile);
    Real v[VALUES];
    prefetched.unpack(v);
    more = work.advance(plan);
    if (PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
    transform(plan.tiling, v);
    __syncthreads();
    write_own_line(v);
    if (!PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
    __syncthreads();
    const OutputView outputs(plan, out, reduction);
    write_outputs(plan, outputs, places, 0, outputs.rows * (u32)plan.outputs.per_row, scale);
  }
}
