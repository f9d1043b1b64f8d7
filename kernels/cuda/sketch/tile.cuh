// What the kernels of fastjl.sketch share. A tile has ROWS rows of `lanes` numbers, stored row after row, and so have
// the sums. For each lane l of each tile,
//
//   v[a] = s[a][l] * x[keys[a] ^ l]                   gather, and flip signs
//   w    = H_ROWS v                                   transform down the lane
//   sums[b * lanes + (l ^ h[b])] += t[b][l] * w[b]    flip signs, shift, and add
//
// and at the end the sums are folded onto m outputs. The signs s and t and the shifts h are the tile's own random bits,
// its *record*, whose layout is in fastjl/backends/common/sketch_table.py. One thread takes one lane, and holds it in
// registers.
#include "common/flips.cuh"
#include "common/parts.cuh"
#include "hadamard/butterflies.cuh"

constexpr int SIGN_WORDS = ROWS / 32;
constexpr u32 EACH_BYTE = 0x01010101;

// Lane l of row a is read from position keys[a] ^ l of the input's tile.
struct Sources {
  u32 keys[ROWS];
};

DEVICE const u32* record_of(const u32* records, i64 tile, u32 lanes) {
  return records + tile * (2 * SIGN_WORDS * lanes + ROWS * sizeof(Shift) / 4);
}

// One lane's signs: s if `flip` is 0, and t if it is 1.
struct LaneSigns {
  u32 words[SIGN_WORDS];

  DEVICE void load(const u32* record, int flip, u32 lanes, u32 lane) {
    UNROLL
    for (int w = 0; w < SIGN_WORDS; ++w) words[w] = record[(flip * SIGN_WORDS + w) * lanes + lane];
  }

  template <bool ByPredicate = false>
  DEVICE Real applied(Real value, int row) const {
    if constexpr (ByPredicate) return negated_if(value, words[row / 32], row % 32);
    else return flipped(value, words[row / 32], row % 32);
  }
};

// l ^ h[b]: for each row b, the lane of the sums that this lane adds to.
template <int Rows = ROWS>
struct ShiftedLanes {
  static constexpr bool ARE_BYTES = sizeof(Shift) == 1;
  const u32* shifts;
  u32 lane, mask;
  alignas(16) u32 packed[Rows / 4];  // shifts of one byte are loaded ahead, and decoded four at a time

  DEVICE ShiftedLanes(const u32* record, u32 lanes, u32 lane)
      : shifts(record + 2 * SIGN_WORDS * lanes), lane(lane), mask(lanes - 1) {
    if constexpr (ARE_BYTES) {
      UNROLL
      for (int i = 0; i < Rows / 16; ++i) ((uint4*)packed)[i] = ((const uint4*)shifts)[i];
    }
  }

  // For shifts of one byte: those of four rows, in one word.
  DEVICE u32 four_from(int row) const { return (packed[row / 4] & mask * EACH_BYTE) ^ lane * EACH_BYTE; }

  DEVICE u32 operator[](int row) const {
    return ARE_BYTES ? __byte_perm(four_from(row), 0, 0x4440 + row % 4) : (shifts[row] & mask) ^ lane;
  }
};

// One tile of one point, in the array with n columns. Only positions [first, first + count) exist there.
struct TileView {
  char* corner;
  Stride stride;
  u32 first, count, kind;

  // `column` is the array's index of the tile's first column.
  DEVICE TileView(char* point, i64 stride, i64 columns, i64 column, i64 size)
      : corner(point + column * stride),
        stride(stride),
        first(max(-column, (i64)0)),
        count(max(min(columns - column, size) - first, (i64)0)) {}

  // For input in parts: `sources` lists where each tile is, and all tiles are whole.
  DEVICE TileView(const char* sources, i64 tile, i64 point) {
    const TileSource source = ((const TileSource*)sources)[tile];
    corner = source.row(point), kind = source.kind();
  }

  DEVICE bool holds(u32 place) const { return KINDS || place - first < count; }

  // Calls visit(read), where read(place) gives a number in the type that it has in memory.
  template <class T, class Visit>
  DEVICE void with_reader(Visit visit) const {
    if constexpr (!KINDS) return visit([&](u32 place) { return *(const T*)at(place); });
    with_type(kind, [&](auto type) { visit([&](u32 place) { return ((const decltype(type)*)corner)[place]; }); });
  }

  // The address of a position. It is in PTX because the compiler would multiply in 64 bits. With 128 rows this PTX
  // makes ptxas spill, so those use the plain form.
  DEVICE char* at(u32 place) const {
    if constexpr (sizeof(Stride) == 8 || ROWS == 128) return corner + (i64)(int)place * stride;
    u64 address;
    asm("mad.wide.s32 %0, %1, %2, %3;"
        : "=l"(address)
        : "r"(place), "r"((int)stride), "l"(__cvta_generic_to_global(corner)));
    return (char*)__cvta_global_to_generic(address);
  }
};

// Adds v[i], times its sign, to *place(first + i). The loads are batched by hand, since the compiler cannot tell that
// the addresses differ.
template <int Count, bool ByPredicate = false, class Place>
DEVICE void add_rows(const Real* v, int first, const LaneSigns& signs, Place place) {
  constexpr int TOGETHER = 8;
  UNROLL
  for (int i = 0; i < Count; i += TOGETHER) {
    Real *at[TOGETHER], old[TOGETHER];
    UNROLL
    for (int j = 0; j < TOGETHER; ++j) at[j] = place(first + i + j), old[j] = *at[j];
    UNROLL
    for (int j = 0; j < TOGETHER; ++j) *at[j] = old[j] + signs.applied<ByPredicate>(v[i + j], first + i + j);
  }
}
