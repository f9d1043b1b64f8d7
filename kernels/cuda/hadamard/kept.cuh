// The kept rows of a sampled Hadamard transform. Each thread is responsible for KEPT of them.
//
// With tiles x_t of L columns, y[k] = sum over t of (-1)^popcount(t & (k / L)) * (H_L D x_t)[k mod L]. The power of -1
// is the *tile sign*.
#include "hadamard/tile.cuh"

constexpr int KEPT_WORDS = (KEPT + 31) / 32;

// Index [i][t] describes kept row i of thread t. This mirrors fastjl/backends/cuda/hadamard/thread_tables.py.
struct KeptTables {
  u32 places[KEPT / 2][THREADS];  // positions in shared memory, two to a word
  // [b]: the tile signs that flip when bits 0 to b of t all flip.
  u32 sign_changes[64][KEPT_WORDS][THREADS];
};

// This thread's kept entries in shared memory. Their positions are held in registers, packed in pairs if those are
// scarce.
class Places {
  // If the sums alone take 128 registers, the positions are read from global memory for each tile.
  static constexpr bool ARE_REREAD = KEPT * sizeof(Real) >= 512, ARE_PACKED = KEPT * sizeof(Real) > 64;
  const KeptTables* tables;
  u32 cached[ARE_PACKED ? KEPT / 2 : KEPT];

  // This is volatile, or the compiler would unpack all positions before the loop and spill.
  static DEVICE u32 half_of(u32 pair, int i) {
    u32 place;
    asm volatile("prmt.b32 %0, %1, 0, %2;" : "=r"(place) : "r"(pair), "r"(i % 2 ? 0x4432 : 0x4410));
    return place;
  }

 public:
  DEVICE explicit Places(const KeptTables* tables) : tables(tables) {
    UNROLL
    for (int i = 0; i < KEPT && !ARE_REREAD; ++i) {
      const u32 pair = tables->places[i / 2][threadIdx.x];
      cached[ARE_PACKED ? i / 2 : i] = ARE_PACKED ? pair : half_of(pair, i);
    }
  }

  DEVICE Real& operator[](int i) const {
    if (ARE_REREAD) return shared_tile()[half_of(tables->places[i / 2][threadIdx.x], i)];
    return shared_tile()[ARE_PACKED ? half_of(cached[i / 2], i) : cached[i]];
  }
};

// A bit for each of this thread's kept rows.
struct TileSigns {
  u32 words[KEPT_WORDS] = {};

  // The signs that flip between tile t - 1 and tile t.
  static DEVICE TileSigns change_at(const KeptTables* tables, u64 t) {
    TileSigns change;
    UNROLL
    for (int w = 0; w < KEPT_WORDS; ++w) change.words[w] = tables->sign_changes[__ffsll(t) - 1][w][threadIdx.x];
    return change;
  }

  // The signs of any tile. Each set bit b of t's Gray code stands for one flip of the bits 0 to b.
  static DEVICE TileSigns of_tile(const KeptTables* tables, const Tiling& tiling, Cursor at) {
    const u64 t = (tiling.first_tile + at.tile) & tiling.tile_mask;
    TileSigns signs;
    ROLLED
    for (u64 code = t ^ t >> 1; code; code &= code - 1) signs.apply(change_at(tables, code));
    return signs;
  }

  DEVICE void apply(const TileSigns& change) {
    UNROLL
    for (int w = 0; w < KEPT_WORDS; ++w) words[w] ^= change.words[w];
  }

  DEVICE Real applied(Real value, int i) const { return flipped(value, words[i / 32], i % 32); }
};
