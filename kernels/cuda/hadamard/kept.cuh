// The kept rows of a sampled Hadamard transform, of which each thread looks after `KEPT`.
//
// With tiles of L columns, output k is the sum over tiles t of (-1)^popcount(t & k / L) times entry
// k mod L of that tile's own transform. That sign is the *tile sign*.
#include "hadamard/tile.cuh"

constexpr int KEPT_WORDS = (KEPT + 31) / 32;

// Kept row i of thread t is entry i THREADS + t. This mirrors fastjl/backends/cuda/hadamard/thread_tables.py.
struct KeptTables {
  u32 places[KEPT / 2][THREADS];              // in shared memory, two to a word
  u32 sign_changes[64][KEPT_WORDS][THREADS];  // [b]: the tile signs that change with bits 0 to b of t
};

class Places {
  // Registers are scarce where the kept values alone take 128 of them.
  static constexpr bool ARE_REREAD = KEPT * sizeof(Real) >= 512, ARE_PACKED = KEPT * sizeof(Real) > 64;
  const KeptTables* tables;
  u32 held[ARE_PACKED ? KEPT / 2 : KEPT];

  // Volatile, or the compiler would unpack them all before the loop.
  static DEVICE u32 half_of(u32 pair, int i) {
    u32 place;
    asm volatile("prmt.b32 %0, %1, 0, %2;" : "=r"(place) : "r"(pair), "r"(i % 2 ? 0x4432 : 0x4410));
    return place;
  }

 public:
  DEVICE explicit Places(const KeptTables* tables) : tables(tables) {
    UNROLL for (int i = 0; i < KEPT && !ARE_REREAD; ++i) {
      const u32 pair = tables->places[i / 2][threadIdx.x];
      held[ARE_PACKED ? i / 2 : i] = ARE_PACKED ? pair : half_of(pair, i);
    }
  }

  DEVICE Real& operator[](int i) const {
    if (ARE_REREAD) return shared_tile()[half_of(tables->places[i / 2][threadIdx.x], i)];
    return shared_tile()[ARE_PACKED ? half_of(held[i / 2], i) : held[i]];
  }
};

struct TileSigns {
  u32 words[KEPT_WORDS] = {};

  // What changes on the way from tile t - 1 to tile t.
  static DEVICE TileSigns change_at(const KeptTables* tables, u64 t) {
    TileSigns change;
    UNROLL for (int w = 0; w < KEPT_WORDS; ++w) change.words[w] = tables->sign_changes[__ffsll(t) - 1][w][threadIdx.x];
    return change;
  }

  // The Gray code of t says which of the changes add up to t.
  static DEVICE TileSigns of_tile(const KeptTables* tables, const Tiling& tiling, Cursor at) {
    const u64 t = (tiling.first_tile + at.tile) & tiling.tile_mask;
    TileSigns signs;
    ROLLED for (u64 code = t ^ t >> 1; code; code &= code - 1) signs.apply(change_at(tables, code));
    return signs;
  }

  DEVICE void apply(const TileSigns& change) {
    UNROLL for (int w = 0; w < KEPT_WORDS; ++w) words[w] ^= change.words[w];
  }

  DEVICE Real applied(Real value, int i) const { return flipped(value, words[i / 32], i % 32); }
};
