// Sign flip, Hadamard transform and subsample of blocks that are no longer than a tile.
#include "hadamard/input.cuh"

KERNEL hadamard_short(char* x, char* out, Real*, const u32* signs, const u16* places, Plan plan, Real scale) {
  Share share(plan);
  Incoming incoming;
  incoming.fetch(plan, x, signs, share.next);
  ROLLED for (bool more = true; more;) {
    const Unit unit(plan.tiling, share.next.group, share.next.tile);
    Real v[VALUES];
    incoming.unpack(v);
    more = share.advance(plan);
    if (LOADS_EARLY) incoming.fetch_if(more, plan, x, signs, share.next);
    transform(plan.tiling, v);
    __syncthreads();
    write_own_line(v);
    if (!LOADS_EARLY) incoming.fetch_if(more, plan, x, signs, share.next);
    __syncthreads();
    const Slots slots(plan, out, unit);
    write_slots(plan, slots, places, 0, slots.rows * (u32)plan.outputs.per_row, scale);
  }
}
