// The full Hadamard transform of each tile. `out` may be `x`. Its strides are the plan's short side.
#include "hadamard/tile.cuh"

// With SHUFFLES, column j is read from column sources[j] / 4. The two bits below are a signed factor.
DEVICE void gather(const Plan& plan, const Window& window, char* x, const u32* sources, Real* v) {
  struct alignas(4 * WIDTH) Sources {
    u32 entries[WIDTH];
  };
  UNROLL for (int j = 0; j < VALUES; ++j) v[j] = 0;
  window.each_held_packet(plan.tiling, [&](int p, u32 r, u32 c) {
    const char* row = x + (window.row + r) * plan.long_side.row;
    const Sources from = *(const Sources*)(sources + window.column + c);
    UNROLL for (int i = 0; i < WIDTH; ++i) {
      const Real value = (Real) * (const Input*)(row + (from.entries[i] >> 2) * plan.long_side.column);
      v[p * WIDTH + i] = value * (Real)((int)(from.entries[i] << 30) >> 30);
    }
  });
}

KERNEL hadamard_tiles(char* x, char* out, Real*, const u32* sources, Plan plan, Real scale) {
  constexpr bool PREFETCHES = LOADS_EARLY && !SHUFFLES;
  Share share(plan);
  Packet packets[PACKETS];
  const auto fetch = [&] { Window(plan.tiling, share.next).load(plan.tiling, x, plan.long_side, packets); };
  if (PREFETCHES) fetch();
  ROLLED for (bool more = true; more;) {
    const Window window(plan.tiling, share.next);
    Real v[VALUES];
    if (!PREFETCHES && !SHUFFLES) fetch();
    if (SHUFFLES) gather(plan, window, x, sources, v);
    UNROLL for (int j = 0; j < VALUES; ++j) v[j] = scale * (SHUFFLES ? v[j] : packets[j / WIDTH][j % WIDTH]);
    more = share.advance(plan);
    if (PREFETCHES && more) fetch();
    transform(plan.tiling, v);
    transpose_back(v);
    window.store(plan.tiling, out, plan.short_side, v);
  }
}
