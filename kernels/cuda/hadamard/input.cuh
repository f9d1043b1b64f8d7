// How the sampled forward kernels load a tile and write their results.
#include "common/parts.cuh"
#include "hadamard/tile.cuh"

// This thread's raw input and signs for one tile.
struct PrefetchedTile {
  VectorLoad loads[LOADS];
  Signs<VALUES> signs;

  DEVICE void fetch(const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    signs.load(sign_table, at.tile, IS_ONE_BLOCK ? 0 : plan.tiling.column_shift);
    if constexpr (!KINDS) return TileView(plan.tiling, at).load(plan.tiling, x, plan.long_array, loads);
    const TileSource source = ((const TileSource*)x)[at.tile];
    with_type(source.kind(), [&](auto type) {
      const auto* const own = (const decltype(type)*)source.row(at.group) + threadIdx.x * WIDTH;
      UNROLL
      for (int p = 0; p < LOADS; ++p) loads[p].load_from(own + p * THREADS * WIDTH);
    });
  }

  // Clearing the registers on the other branch tells the compiler that the old tile is dead in both.
  DEVICE void fetch_if(bool exists, const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    if (exists) fetch(plan, x, sign_table, at);
    else *this = {};
  }

  DEVICE void unpack(Real* v) const {
    UNROLL
    for (int p = 0; p < LOADS; ++p) loads[p].unpack(signs, p * WIDTH, v);
  }
};

// Sets output i to scale times the number at where[i] in shared memory, for i in [first, end). The stores are
// coalesced.
DEVICE void write_outputs(const Plan& plan, const OutputView& outputs, const u16* where, u32 first, u32 end,
                          Real scale) {
  UNROLL_BY(2)
  for (u32 output = first + threadIdx.x; output < end; output += THREADS) {
    const Real value = shared_tile()[where[output]] * scale;
    outputs.with(plan, output, [&](char* at) { *(Real*)at = value; });
  }
}
