// y = scale * R H D x in one read of x, for blocks that are longer than a tile. D flips signs and R keeps m rows.
// hadamard/kept.cuh has the formula by tiles, hadamard/tile.cuh the layout, and common/plan.cuh the division of the
// work.
//
// The sums stay in registers. With PREFETCHES, the next tile's loads are issued before this tile's butterflies. If
// registers are too few for that, they are issued before its kept rows are gathered.
#include "hadamard/input.cuh"
#include "hadamard/kept.cuh"

struct Tables {
  KeptTables kept;
  u16 where[KEPT * THREADS];  // for each output, the position of its sum within its round of write_sums
};

// Threads hold the kept rows in an order that avoids bank conflicts. To be stored in the order of the outputs, the sums
// pass through shared memory, in several rounds if they do not all fit.
DEVICE void write_sums(const Plan& plan, const OutputView& outputs, const Tables* tables, const Real* sums,
                       Real scale) {
  constexpr int ROUND = KEPT < VALUES ? KEPT : VALUES;
  const u32 used = outputs.rows * (u32)plan.outputs.per_row;
  UNROLL
  for (int first = 0; first < KEPT; first += ROUND) {
    __syncthreads();
    UNROLL
    for (int i = 0; i < ROUND; ++i) shared_tile()[i * THREADS + threadIdx.x] = sums[first + i];
    __syncthreads();
    write_outputs(plan, outputs, tables->where, first * THREADS, min(used, (first + ROUND) * THREADS), scale);
  }
}

KERNEL hadamard_forward(char* x, char* out, Real* partial_sums, const u32* signs, const Tables* tables, Plan plan,
                        Real scale) {
  WorkRange work(plan);
  PrefetchedTile prefetched;
  prefetched.fetch(plan, x, signs, work.next);
  const Places places(&tables->kept);
  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const u32 length = work.split_length(reduction);
    TileSigns tile_signs = TileSigns::of_tile(&tables->kept, plan.tiling, work.next);
    Real sums[KEPT] = {};
    ROLLED
    for (u32 step = 0; step < length; ++step) {
      const TileSigns change = TileSigns::change_at(&tables->kept, plan.tiling.first_tile + work.next.tile + 1);
      Real v[VALUES];
      prefetched.unpack(v);
      const bool more = work.advance(plan);
      if (PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
      transform(plan.tiling, v);
      __syncthreads();
      write_own_line(v);
      if (!PREFETCHES) prefetched.fetch_if(more, plan, x, signs, work.next);
      __syncthreads();
      UNROLL
      for (int i = 0; i < KEPT; ++i) sums[i] += tile_signs.applied(places[i], i);
      tile_signs.apply(change);
    }
    write_sums(plan, work.destination(plan, out, partial_sums, reduction, length), tables, sums, scale);
  }
}
