// out = scale * H x within each tile, with the layout of hadamard/tile.cuh. That is the full transform if rows fit a
// tile, and otherwise hadamard/stages.cu continues it. `out` may be x. Its strides are the plan's `short_array`.
#include "hadamard/tile.cuh"

// With SHUFFLES the input is first permuted: column j is read from column sources[j] / 4. The two lowest bits of
// sources[j] are a factor of 1, -1 or 0, in two's complement.
DEVICE void gather(const Plan& plan, const TileView& view, char* x, const u32* sources, Real* v) {
  struct alignas(4 * WIDTH) Sources {
    u32 entries[WIDTH];
  };
  UNROLL
  for (int j = 0; j < VALUES; ++j) v[j] = 0;
  view.each_load_in_bounds(plan.tiling, [&](int p, u32 r, u32 c) {
    const char* row = x + (view.row + r) * plan.long_array.row;
    const Sources from = *(const Sources*)(sources + view.column + c);
    UNROLL
    for (int i = 0; i < WIDTH; ++i) {
      const Real value = (Real) * (const Input*)(row + (from.entries[i] >> 2) * plan.long_array.column);
      v[p * WIDTH + i] = value * (Real)((int)(from.entries[i] << 30) >> 30);
    }
  });
}

KERNEL hadamard_tiles(char* x, char* out, Real*, const u32* sources, Plan plan, Real scale) {
  constexpr bool FETCHES_AHEAD = PREFETCHES && !SHUFFLES;
  WorkRange work(plan);
  VectorLoad loads[LOADS];
  const auto fetch = [&] { TileView(plan.tiling, work.next).load(plan.tiling, x, plan.long_array, loads); };
  if (FETCHES_AHEAD) fetch();
  ROLLED
  for (bool more = true; more;) {
    const TileView view(plan.tiling, work.next);
    Real v[VALUES];
    if (!FETCHES_AHEAD && !SHUFFLES) fetch();
    if (SHUFFLES) gather(plan, view, x, sources, v);
    UNROLL
    for (int j = 0; j < VALUES; ++j) v[j] = scale * (SHUFFLES ? v[j] : loads[j / WIDTH][j % WIDTH]);
    more = work.advance(plan);
    if (FETCHES_AHEAD && more) fetch();
    transform(plan.tiling, v);
    transpose_back(v);
    view.store<Output>(plan.tiling, out, plan.short_array, v);
  }
}
