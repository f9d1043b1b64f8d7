// What the kernels of fastjl.sketch share. A thread takes one lane of one tile of one point, and holds
// its ROWS numbers in registers. fastjl/backends/common/sketch_table.py has the layout of the tiles' records.
#include "common/flips.cuh"
#include "common/parts.cuh"
#include "hadamard/butterflies.cuh"

constexpr int SIGN_WORDS = ROWS / 32;

// Lane l of row a lies at place keys[a] ^ l of the input's tile.
struct Sources {
  u32 keys[ROWS];
};

DEVICE const u32* record_of(const u32* records, i64 tile, u32 lanes) {
  return records + tile * (2 * SIGN_WORDS * lanes + ROWS * sizeof(Shift) / 4);
}

// One lane's part of the first (0) or the second (1) flip.
struct LaneSigns {
  u32 words[SIGN_WORDS];

  DEVICE void load(const u32* record, int flip, u32 lanes, u32 lane) {
    UNROLL for (int w = 0; w < SIGN_WORDS; ++w) words[w] = record[(flip * SIGN_WORDS + w) * lanes + lane];
  }

  DEVICE Real applied(Real value, int row) const { return flipped(value, words[row / 32], row % 32); }
};

// For each row, the lane of the sums that one lane of the tile meets.
struct ShiftedLanes {
  static constexpr bool ARE_BYTES = sizeof(Shift) == 1;
  const u32* shifts;
  u32 lane, mask;
  alignas(16) u32 packed[ROWS / 4];  // bytes are loaded early, and shifted four at a time

  DEVICE ShiftedLanes(const u32* record, u32 lanes, u32 lane)
      : shifts(record + 2 * SIGN_WORDS * lanes), lane(lane), mask(lanes - 1) {
    if constexpr (ARE_BYTES) {
      UNROLL for (int i = 0; i < ROWS / 16; ++i) ((uint4*)packed)[i] = ((const uint4*)shifts)[i];
    }
  }

  DEVICE u32 operator[](int row) const {
    if constexpr (!ARE_BYTES) return (shifts[row] & mask) ^ lane;
    constexpr u32 EACH_BYTE = 0x01010101;
    return __byte_perm((packed[row / 4] & mask * EACH_BYTE) ^ lane * EACH_BYTE, 0, 0x4440 + row % 4);
  }
};

// One tile of one point in the array with n columns, which may hold only some of it.
struct Window {
  char* corner;
  Stride stride;
  u32 first, held, kind;

  // `column` is the tile's first, counted in the array.
  DEVICE Window(char* point, i64 stride, i64 columns, i64 column, i64 size)
      : corner(point + column * stride),
        stride(stride),
        first(max(-column, (i64)0)),
        held(max(min(columns - column, size) - first, (i64)0)) {}

  // For input in parts, where `sources` says where each tile is. Such a tile is whole.
  DEVICE Window(const char* sources, i64 tile, i64 point) {
    const TileSource source = ((const TileSource*)sources)[tile];
    corner = source.row(point), kind = source.kind();
  }

  DEVICE bool holds(u32 place) const { return KINDS || place - first < held; }

  // Calls visit(read), where read(place) gives a number in the type that it has in memory.
  template <class T, class Visit>
  DEVICE void with_reader(Visit visit) const {
    if constexpr (!KINDS) return visit([&](u32 place) { return *(const T*)at(place); });
    with_type(kind, [&](auto type) { visit([&](u32 place) { return ((const decltype(type)*)corner)[place]; }); });
  }

  // Written out, because the compiler would widen the place and multiply in 64 bits.
  // With 128 rows that form makes ptxas spill.
  DEVICE char* at(u32 place) const {
    if constexpr (sizeof(Stride) == 8 || ROWS == 128) return corner + (i64)(int)place * stride;
    u64 address;
    asm("mad.wide.s32 %0, %1, %2, %3;"
        : "=l"(address)
        : "r"(place), "r"((int)stride), "l"(__cvta_generic_to_global(corner)));
    return (char*)__cvta_global_to_generic(address);
  }
};

template <int Count>
DEVICE void transform(Real* v) {
  UNROLL for (int level = 0; level < log2_of(Count); ++level) butterflies<Count>(v, level);
}

// Adds v[i] to *place(first + i). A few loads go together, since the compiler cannot tell that the places differ.
template <int Count, class Place>
DEVICE void add_rows(const Real* v, int first, const LaneSigns& signs, Place place) {
  constexpr int TOGETHER = 8;
  UNROLL for (int i = 0; i < Count; i += TOGETHER) {
    Real *at[TOGETHER], old[TOGETHER];
    UNROLL for (int j = 0; j < TOGETHER; ++j) at[j] = place(first + i + j), old[j] = *at[j];
    UNROLL for (int j = 0; j < TOGETHER; ++j) *at[j] = old[j] + signs.applied(v[i + j], first + i + j);
  }
}
