// Sign flip, Hadamard transform and subsample of long blocks, in one read of the input.
//
// The sums stay in registers. The next tile's loads are issued before this tile's butterflies, or,
// where registers are too few for that (LOADS_EARLY is 0), before its kept rows are gathered.
#include "hadamard/input.cuh"
#include "hadamard/kept.cuh"

struct Tables {
  KeptTables kept;
  u16 where[KEPT * THREADS];  // each slot's entry, counted from the start of its round
};

// The entries are in an order that avoids bank conflicts. They pass through shared memory, in as
// many rounds as it takes, to be written in the slots' order.
DEVICE void write_sums(const Plan& plan, const Slots& slots, const Tables* tables, const Real* sums, Real scale) {
  constexpr int ROUND = KEPT < VALUES ? KEPT : VALUES;
  const u32 used = slots.rows * (u32)plan.outputs.per_row;
  UNROLL for (int first = 0; first < KEPT; first += ROUND) {
    __syncthreads();
    UNROLL for (int i = 0; i < ROUND; ++i) shared_tile()[i * THREADS + threadIdx.x] = sums[first + i];
    __syncthreads();
    write_slots(plan, slots, tables->where, first * THREADS, min(used, (first + ROUND) * THREADS), scale);
  }
}

KERNEL hadamard_forward(char* x, char* out, Real* pieces, const u32* signs, const Tables* tables, Plan plan, Real scale) {
  Share share(plan);
  Incoming incoming;
  incoming.fetch(plan, x, signs, share.next);
  const Places places(&tables->kept);
  ROLLED while (share.left) {
    const Unit unit(plan.tiling, share.next);
    const u32 length = share.run_length(unit);
    TileSigns tile_signs = TileSigns::of_tile(&tables->kept, plan.tiling, share.next);
    Real sums[KEPT] = {};
    ROLLED for (u32 step = 0; step < length; ++step) {
      const TileSigns change = TileSigns::change_at(&tables->kept, plan.tiling.first_tile + share.next.tile + 1);
      Real v[VALUES];
      incoming.unpack(v);
      const bool more = share.advance(plan);
      if (LOADS_EARLY) incoming.fetch_if(more, plan, x, signs, share.next);
      transform(plan.tiling, v);
      __syncthreads();
      write_own_line(v);
      if (!LOADS_EARLY) incoming.fetch_if(more, plan, x, signs, share.next);
      __syncthreads();
      UNROLL for (int i = 0; i < KEPT; ++i) sums[i] += tile_signs.applied(places[i], i);
      tile_signs.apply(change);
    }
    write_sums(plan, share.destination(plan, out, pieces, unit, length), tables, sums, scale);
  }
}
