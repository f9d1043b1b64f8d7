// The adjoint of the sampled Hadamard transform: spread, transform, flip, and one write of the result.
//
// Kept rows that share a place in the tile follow each other within one thread, which adds them up.
// With ADDS the result is added to `out`, for the rows that an earlier launch had no room for.
#include "hadamard/kept.cuh"

constexpr int VALUE_WORDS = (VALUES + 31) / 32;

struct Tables {
  KeptTables kept;
  u32 continues[KEPT_WORDS][THREADS];   // a bit per entry: it has the place of the one before
  u32 is_filled[VALUE_WORDS][THREADS];  // a bit per place in the thread's line
  u16 slots[KEPT][THREADS];             // each entry's
};

DEVICE Real zero_unless(const u32* words, int bit, Real value) { return words[bit / 32] >> bit % 32 & 1 ? value : 0; }

KERNEL hadamard_adjoint(char* y, char* out, Real*, const u32* sign_table, const Tables* tables, Plan plan, Real scale) {
  Share share(plan);
  const Places places(&tables->kept);
  u32 continues[KEPT_WORDS], is_filled[VALUE_WORDS];
  UNROLL for (int w = 0; w < KEPT_WORDS; ++w) continues[w] = tables->continues[w][threadIdx.x];
  UNROLL for (int w = 0; w < VALUE_WORDS; ++w) is_filled[w] = tables->is_filled[w][threadIdx.x];
  Real v[VALUES] = {};
  write_own_line(v);  // places that are never filled are read all the same

  ROLLED while (share.left) {
    const Unit unit(plan.tiling, share.next);
    const Slots slots(plan, y, unit);
    Real given[KEPT] = {};
    UNROLL for (int i = 0; i < KEPT; ++i)
      slots.with(plan, tables->slots[i][threadIdx.x], [&](char* at) { given[i] = (Real) * (const Input*)at * scale; });
    TileSigns tile_signs = TileSigns::of_tile(&tables->kept, plan.tiling, share.next);

    ROLLED for (u32 steps = share.run_length(unit); steps; --steps, share.advance(plan)) {
      const TileSigns change = TileSigns::change_at(&tables->kept, plan.tiling.first_tile + share.next.tile + 1);
      Signs<VALUES> signs;
      signs.load(sign_table, share.next.tile, 0);
      UNROLL for (int w = 0; w < KEPT_WORDS; ++w) continues[w] = opaque(continues[w]);
      UNROLL for (int w = 0; w < VALUE_WORDS; ++w) is_filled[w] = opaque(is_filled[w]);

      __syncthreads();
      Real sum = 0;
      UNROLL for (int i = 0; i < KEPT; ++i)
        places[i] = sum = zero_unless(continues, i, sum) + tile_signs.applied(given[i], i);
      __syncthreads();
      read_own_line(v);
      UNROLL for (int j = 0; j < VALUES; ++j) v[j] = zero_unless(is_filled, j, v[j]);
      second_pass(plan.tiling, v);
      __syncthreads();
      transpose_back(v);
      first_pass(plan.tiling, v);
      UNROLL for (int j = 0; j < VALUES; ++j) v[j] = signs.applied(v[j], j);
      Window(plan.tiling, share.next).store<ADDS>(plan.tiling, out, plan.long_side, v);
      tile_signs.apply(change);
    }
  }
}
