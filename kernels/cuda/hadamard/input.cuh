// The forward kernels' two ends: a tile on its way in, and a unit's results on their way out.
#include "common/parts.cuh"
#include "hadamard/tile.cuh"

struct Incoming {
  Packet packets[PACKETS];
  Signs<VALUES> signs;

  DEVICE void fetch(const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    signs.load(sign_table, at.tile, IS_ONE_BLOCK ? 0 : plan.tiling.column_shift);
    if constexpr (!KINDS) return Window(plan.tiling, at).load(plan.tiling, x, plan.long_side, packets);
    const TileSource source = ((const TileSource*)x)[at.tile];
    with_type(source.kind(), [&](auto type) {
      const auto* const own = (const decltype(type)*)source.row(at.group) + threadIdx.x * WIDTH;
    UNROLL for (int p = 0; p < PACKETS; ++p) packets[p].load_from(own + p * THREADS * WIDTH);
    });
  }

  // Clearing tells the compiler that the old tile's registers are free either way.
  DEVICE void fetch_if(bool exists, const Plan& plan, char* x, const u32* sign_table, Cursor at) {
    if (exists) fetch(plan, x, sign_table, at);
    else *this = {};
  }

  DEVICE void unpack(Real* v) const {
    UNROLL for (int p = 0; p < PACKETS; ++p) packets[p].unpack(signs, p * WIDTH, v);
  }
};

// Slot s takes the number at where[s] in shared memory. Neighbouring threads write neighbours.
DEVICE void write_slots(const Plan& plan, const Slots& slots, const u16* where, u32 first, u32 end, Real scale) {
  UNROLL_BY(2) for (u32 slot = first + threadIdx.x; slot < end; slot += THREADS) {
    const Real value = shared_tile()[where[slot]] * scale;
    slots.with(plan, slot, [&](char* at) { *(Real*)at = value; });
  }
}
