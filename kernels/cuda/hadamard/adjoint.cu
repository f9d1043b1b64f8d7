// out = scale * D H R^T y, the adjoint of hadamard/forward.cu, in one write of `out`. Each tile is filled with y times
// the tile signs, transformed and flipped. The layout is that of hadamard/tile.cuh.
//
// Kept rows with the same position in a tile are consecutive in one thread, which adds them up. If m is too large for
// one launch, later ones have ADDS set, and add to `out`.
#include "hadamard/kept.cuh"

constexpr int VALUE_WORDS = (VALUES + 31) / 32;

struct Tables {
  KeptTables kept;
  u32 continues[KEPT_WORDS][THREADS];   // a bit per kept row: it has the position of the one before
  u32 is_filled[VALUE_WORDS][THREADS];  // a bit per position in the thread's line: some kept row writes it
  u16 outputs[KEPT][THREADS];           // each kept row's index in y
};

DEVICE Real zero_unless(const u32* words, int bit, Real value) { return words[bit / 32] >> bit % 32 & 1 ? value : 0; }

KERNEL hadamard_adjoint(char* y, char* out, Real*, const u32* sign_table, const Tables* tables, Plan plan, Real scale) {
  WorkRange work(plan);
  const Places places(&tables->kept);
  u32 continues[KEPT_WORDS], is_filled[VALUE_WORDS];
  UNROLL
  for (int w = 0; w < KEPT_WORDS; ++w) continues[w] = tables->continues[w][threadIdx.x];
  UNROLL
  for (int w = 0; w < VALUE_WORDS; ++w) is_filled[w] = tables->is_filled[w][threadIdx.x];
  Real v[VALUES] = {};
  write_own_line(v);  // positions that no kept row writes are still read, so initialise them

  ROLLED
  while (work.left) {
    const Reduction reduction(plan.tiling, work.next);
    const OutputView outputs(plan, y, reduction);
    Real given[KEPT] = {};
    UNROLL
    for (int i = 0; i < KEPT; ++i)
      outputs.with(plan, tables->outputs[i][threadIdx.x],
                   [&](char* at) { given[i] = (Real) * (const Input*)at * scale; });
    TileSigns tile_signs = TileSigns::of_tile(&tables->kept, plan.tiling, work.next);

    ROLLED
    for (u32 steps = work.split_length(reduction); steps; --steps, work.advance(plan)) {
      const TileSigns change = TileSigns::change_at(&tables->kept, plan.tiling.first_tile + work.next.tile + 1);
      Signs<VALUES> signs;
      signs.load(sign_table, work.next.tile, 0);
      UNROLL
      for (int w = 0; w < KEPT_WORDS; ++w) continues[w] = opaque(continues[w]);
      UNROLL
      for (int w = 0; w < VALUE_WORDS; ++w) is_filled[w] = opaque(is_filled[w]);

      __syncthreads();
      Real sum = 0;
      UNROLL
      for (int i = 0; i < KEPT; ++i) places[i] = sum = zero_unless(continues, i, sum) + tile_signs.applied(given[i], i);
      __syncthreads();
      read_own_line(v);
      UNROLL
      for (int j = 0; j < VALUES; ++j) v[j] = zero_unless(is_filled, j, v[j]);
      second_pass(plan.tiling, v);
      __syncthreads();
      transpose_back(v);
      first_pass(plan.tiling, v);
      UNROLL
      for (int j = 0; j < VALUES; ++j) v[j] = signs.applied(v[j], j);
      TileView(plan.tiling, work.next).store<Real, ADDS>(plan.tiling, out, plan.long_array, v);
      tile_signs.apply(change);
    }
  }
}
