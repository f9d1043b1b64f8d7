// Makes single columns of an operator, for sparse/input.h. Each `Adder` has
//
//   add(columns, values, count, sums)    sums += values[e] * (column columns[e]), for count <= batch
//   outputs(sums)                        the m outputs that those sums stand for
//
// docs/reproducibility.md has the formulas of the columns.
#pragma once
#include "sketch/sketch.h"
#include "sparse/product.h"

namespace fastjl::TARGET {

struct ColumnCosts {
  i64 sums;       // for each row, with any padding
  i64 per_entry;  // roughly, in operations
  i64 step;       // entries that give each sum as many terms as rounding allows
};

// The Philox blocks that a batch of entries needs: looked up if the stream is stored, and otherwise computed.
class BlockReader {
 public:
  BlockReader(const Draws& draws, i64 batch, i64 per_entry) : draws_(draws), per_entry_(per_entry) {
    if (draws.words) return;
    const i64 room = batch * per_entry + 2 * lanes<u64>;
    drawn_ = scratch<u64>(Use::staged, 5 * room), numbers_ = drawn_ + 4 * room;
  }

  // block_of(e, k) is the number of entry e's k-th block.
  template <class BlockOf>
  INLINE void fetch(i64 count, const BlockOf& block_of) {
    if (draws_.words) return;
    for (i64 e = 0; e < count; ++e)
      for (i64 k = 0; k < per_entry_; ++k) numbers_[e * per_entry_ + k] = block_of(e, k);
    clear(numbers_ + count * per_entry_, 2 * lanes<u64>);
    draw_listed_blocks(draws_.stream, numbers_, count * per_entry_, drawn_);
  }

  // The stream from its byte number `byte` on, which lies in entry e's k-th block. It goes on for as long as that
  // entry's blocks are consecutive.
  INLINE const std::uint8_t* at(i64 e, i64 k, u64 byte) const {
    if (draws_.words) return reinterpret_cast<const std::uint8_t*>(draws_.words) + (byte - 32 * draws_.first_block);
    return reinterpret_cast<const std::uint8_t*>(drawn_ + 4 * (e * per_entry_ + k)) + byte % 32;
  }

 private:
  const Draws draws_;
  const i64 per_entry_;
  u64 *drawn_ = nullptr, *numbers_ = nullptr;
};

// A column of fastjl.sketch comes from one row a and lane l of one tile. It adds s[a][l] H[b][a] t[b][l] to one sum in
// each row b, as in sketch/tile.h.
template <class T>
class SketchAdder {
 public:
  static ColumnCosts costs(const SketchColumns& a) {
    return {a.height * a.width + 1, a.height, terms_per_sum * a.width};
  }
  const i64 batch;

  explicit SketchAdder(const SketchColumns& a)
      : batch(drawn_chunk_entries / a.height),
        a_(a),
        reader_(a.draws, batch, 1 + a.height / 32 + a.height / 32 * a.shift_bytes) {
    for (u32 row = 0; row < a.height; ++row) rows_[a.sources[row] / a.width] = row;
  }

  void add(const i64* columns, const T* values, i64 count, T* sums) {
    with_height(a_.height, [&](auto height) {
      if (a_.shift_bytes == 1) add<height.value, std::uint8_t>(columns, values, count, sums);
      else add<height.value, u32>(columns, values, count, sums);
    });
  }

  const T* outputs(const T* sums) const {
    if (!a_.depth) return sums;
    T* const folded = scratch<T>(Use::small, a_.m);
    fold(a_.members, a_.depth, a_.m, sums, folded);
    return folded;
  }

 private:
  struct Origin {
    u64 record;  // its tile's, in 32-bit words from the start of the stream
    u32 row, lane;
  };

  // Bit b is set where H[b][row] is -1, for 32 rows b from 32 * group on.
  static INLINE u32 hadamard_bits(u32 row, u32 group) {
    static constexpr struct Table {
      u32 rows[32] = {};
      constexpr Table() {
        for (u32 i = 0; i < 32 * 32; ++i) rows[i / 32] |= u32(__builtin_parity(i / 32 & i % 32)) << i % 32;
      }
    } table;
    return table.rows[row % 32] ^ -u32(__builtin_parity(row / 32 & group));
  }

  template <int Height, class Shift>
  void add(const i64* columns, const T* values, i64 count, T* sums) {
    constexpr int groups = Height / 32;
    const u32 width = a_.width, lane_bits = log2_of(width), tile_bits = lane_bits + log2_of(Height);
    Origin origins[drawn_chunk_entries / Height];
    for (i64 e = 0; e < count; ++e) {
      const u32 row = rows_[columns[e] >> lane_bits & (Height - 1)];
      origins[e] = {u64(columns[e] >> tile_bits) * a_.record_words, row,
                    u32(a_.sources[row] ^ columns[e]) & (width - 1)};
    }
    // An entry reads the word with its first sign, the words with its second signs, and all of its tile's shifts.
    const auto word_of = [&](i64 e, i64 k) -> u64 {
      const auto [record, row, lane] = origins[e];
      if (k > groups) return record + 2 * groups * width + 8 * (k - groups - 1);
      return record + (k ? groups + k - 1 : row / 32) * width + lane;
    };
    const auto read = [&](i64 e, i64 k) { return reader_.at(e, k, 4 * word_of(e, k)); };
    reader_.fetch(count, [&](i64 e, i64 k) { return word_of(e, k) / 8; });

    alignas(64) std::int32_t places[drawn_chunk_entries];
    alignas(64) T terms[drawn_chunk_entries];
    for (i64 e = 0; e < count; ++e) {
      const u32 row = origins[e].row, lane = origins[e].lane, negated = -(read_as<u32>(read(e, 0)) >> row % 32 & 1);
      UNROLL
      for (int g = 0; g < groups; ++g) {
        const u32 bits = read_as<u32>(read(e, 1 + g)) ^ hadamard_bits(row, g) ^ negated;
        UNROLL
        for (int b = 0; b < 32; b += lanes<T>)
          store(terms + e * Height + 32 * g + b, flip<T>(values[e] - Vec<T>{}, bits >> b));
      }
      const std::uint8_t* __restrict const shifts = read(e, 1 + groups);
      for (u32 b = 0; b < Height; ++b)
        places[e * Height + b] = b << lane_bits | ((read_as<Shift>(shifts + b * sizeof(Shift)) ^ lane) & (width - 1));
    }
    add_at(places, terms, count * Height, sums);
  }

  static __attribute__((noinline)) void add_at(const std::int32_t* places, const T* terms, i64 count,
                                               T* __restrict sums) {
    for (i64 first = 0; first < count; first += 16) {
      UNROLL
      for (i64 i = first; i < first + 16; ++i) sums[places[i]] += terms[i];
    }
  }

  const SketchColumns& a_;
  BlockReader reader_;
  std::uint8_t rows_[128] = {};  // for each row of the input's tile, the row a that it goes to
};

// A column of fastjl.sparse_sign has `width` entries, each from one random word.
template <class T>
class SignsAdder {
 public:
  static ColumnCosts costs(const SignColumns& a) { return {a.m, 4 * a.width, terms_per_sum * ceil_div(a.m, a.width)}; }
  const i64 batch;

  explicit SignsAdder(const SignColumns& a)
      : batch(min(most_batched_entries, drawn_chunk_columns<T>(a.width))),
        matrix_{a.m, 0, a.width, nullptr, nullptr},
        entries_(matrix_),
        reader_(a.draws, batch, ceil_div(a.width + (a.width % 4 ? 3 : 0), 4)) {}

  void add(const i64* columns, const T* values, i64 count, T* sums) {
    const u64 width = matrix_.width;
    reader_.fetch(count, [&](i64 e, i64 k) { return columns[e] * width / 4 + k; });
    u64* const words = entries_.room_for_words();
    for (i64 e = 0; e < count; ++e) {
      const std::uint8_t* const own = reader_.at(e, 0, 8 * (columns[e] * width));
      if (width == usual_sparse_width) std::memcpy(words + e * width, own, 8 * usual_sparse_width);
      else std::memcpy(words + e * width, own, 8 * width);
    }
    Scatter<T, 1>::add(entries_.decode(words, count * width), width, values, count, sums);
  }

  const T* outputs(const T* sums) const { return sums; }

 private:
  const Sparse matrix_;
  EntryReader<T> entries_;
  BlockReader reader_;
};

// Entry (k, j) of the Hadamard matrix has the sign of the parity of k & j, which is linear in j's bits. So a column's
// packed signs are the exclusive or of one table row for each byte of j.
template <class T>
class HadamardAdder {
 public:
  static ColumnCosts costs(const HadamardColumns& a) { return {8 * a.pitch, a.pitch, terms_per_sum / 4 * batch}; }
  static constexpr i64 batch = most_batched_entries;

  explicit HadamardAdder(const HadamardColumns& a)
      : a_(a), reader_(a.draws, batch, 1), packed_(scratch<std::uint8_t>(Use::tile, batch * a.pitch)) {}

  void add(const i64* columns, const T* values, i64 count, T* sums) {
    const i64 pitch = a_.pitch;
    reader_.fetch(count, [&](i64 e, i64) { return columns[e] / 256; });
    for (i64 e = 0; e < count; ++e) {
      const u64 column = columns[e], negated = -u64(*reader_.at(e, 0, column / 8) >> column % 8 & 1);
      for (i64 at = 0; at < pitch; at += sizeof(Bits)) {
        Bits bits = Bits{} + negated;
        for (i64 place = 0; place < a_.places; ++place)
          bits ^= read_as<Bits>(a_.byte_tables + (256 * place + (column >> 8 * place & 255)) * pitch + at);
        std::memcpy(packed_ + e * pitch + at, &bits, sizeof bits);
      }
    }
    constexpr int vectors = 1 << radix_stages;  // of sums, in registers
    for (i64 first = 0; first < a_.m; first += vectors * lanes<T>) {
      Vec<T> totals[vectors] = {};
      for (i64 e = 0; e < count; ++e) {
        const std::uint8_t* const signs = packed_ + e * pitch + first / 8;
        UNROLL
        for (int i = 0; i < vectors; ++i) totals[i] += flip<T>(values[e] - Vec<T>{}, signs, i);
      }
      UNROLL
      for (int i = 0; i < vectors; ++i)
        store(sums + first + i * lanes<T>, load(sums + first + i * lanes<T>) + totals[i]);
    }
  }

  const T* outputs(const T* sums) const { return sums; }

 private:
  using Bits = ShortVec<u64, min(lanes<u64>, 4)>;

  const HadamardColumns& a_;
  BlockReader reader_;
  std::uint8_t* const packed_;
};

// The columns of a dense matrix, stored one after another.
template <class T>
class StoredAdder {
 public:
  static ColumnCosts costs(const StoredColumns& a) { return {a.m, ceil_div(a.m, 4), terms_per_sum}; }
  static constexpr i64 batch = most_batched_entries;

  explicit StoredAdder(const StoredColumns& a) : m_(a.m), entries_(static_cast<const T*>(a.entries)) {}

  void add(const i64* columns, const T* values, i64 count, T* __restrict sums) const {
    i64 e = 0;
    for (; e + 4 <= count; e += 4) add<4>(columns + e, values + e, sums);
    for (; e < count; ++e) add<1>(columns + e, values + e, sums);
  }

  const T* outputs(const T* sums) const { return sums; }

 private:
  template <int Count>
  INLINE void add(const i64* columns, const T* values, T* __restrict sums) const {
    for (i64 i = 0; i < m_; ++i) {
      T total = sums[i];
      UNROLL
      for (int e = 0; e < Count; ++e) total += values[e] * entries_[columns[e] * m_ + i];
      sums[i] = total;
    }
  }

  const i64 m_;
  const T* const entries_;
};

}  // namespace fastjl::TARGET
