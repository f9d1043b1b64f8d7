// The operators' matrices, each with its checked tables, for sparse input.
#pragma once
#include <array>
#include <cmath>
#include <memory>

#include "bindings/engine.h"
#include "common/runtime.h"
#include "sketch/plan.h"

namespace fastjl {

// The columns [start, stop) of a matrix with m rows.
class ColumnProduct {
 public:
  using Identity = std::array<u64, 4>;  // of a stream: the two words of its key, its label and its substream

  ColumnProduct(const Engine& engine, i64 m, i64 start, i64 stop) : engine_(engine), m_(m), start_(start), stop_(stop) {
    require(1 <= m && m <= INT32_MAX, "m must be from 1 to 2**31 - 1");
    require(0 <= start && start < stop && stop <= i64(1) << 48, "columns must satisfy 0 <= start < stop <= 2**48");
  }

  void use_sketch(i64 lanes, nb::handle sources, nb::handle members, const Identity& identity) {
    const auto plan =
        std::make_shared<const SketchPlan>(lanes, m_, start_, stop_, Buffer(sources).copy<std::int32_t>(Kind::i32),
                                           Buffer(members).copy<std::int32_t>(Kind::i32));
    const Sketch& tile = plan->view;
    const i64 blocks = tile.record_words / 8;
    const auto [draws, words] = draws_of(identity, tile.first_step * blocks, tile.last_step * blocks);
    const SketchColumns columns{{m_, start_, tile.scale, draws},
                                tile.height,
                                tile.width,
                                tile.sources,
                                tile.record_words,
                                tile.shift_bytes,
                                tile.members,
                                tile.depth};
    use(engine_.kernels->sketch_columns, columns, plan, words);
  }

  void use_sparse_signs(i64 width, const Identity& identity) {
    require(1 <= width && width <= 1 << 14 && width <= m_, "width must be from 1 to min(m, 2**14)");
    const auto [draws, words] = draws_of(identity, start_ * width / 4, (stop_ * width + 3) / 4);
    use(engine_.kernels->sign_columns, SignColumns{{m_, start_, 1, draws}, width}, words);
  }

  // For the kept `rows` of a Hadamard matrix that holds all of these columns.
  void use_hadamard(nb::handle rows, double scale, const Identity& signs) {
    const std::vector<i64> kept = Buffer(rows).copy<i64>(Kind::i64);
    require(i64(kept.size()) == m_, "expected m rows");
    i64 places = 1;
    while ((stop_ - 1) >> 8 * places) ++places;
    const i64 pitch = (m_ + 255) / 256 * 32;
    const auto tables = std::make_shared<const std::vector<std::uint8_t>>(byte_tables(kept, places, pitch));
    const auto [draws, words] = draws_of(signs, start_ / 256, (stop_ + 255) / 256);
    use(engine_.kernels->hadamard_columns, HadamardColumns{{m_, start_, scale, draws}, tables->data(), places, pitch},
        tables, words);
  }

  // `transposed` has a row for each column. This object keeps it alive.
  void use_stored(nb::handle transposed) {
    const auto held = std::make_shared<const Buffer>(transposed);
    held->expect_kind(engine_.kind);
    held->expect_shape(stop_ - start_, m_);
    held->expect_contiguous_rows();
    require(held->matrix.rows == 1 || held->matrix.row_stride == m_ * held->matrix.item_size,
            "expected a contiguous matrix");
    use(engine_.kernels->stored_columns, StoredColumns{{m_, 0, 1, {}}, held->matrix.data}, held);
  }

  // out = x times the transposed matrix, for the three arrays of a CSR matrix x. The kernel checks their contents.
  void forward(nb::handle starts, nb::handle indices, nb::handle values, nb::handle out) const {
    require(bool(multiply_), "no matrix has been chosen");
    const Buffer row_starts(starts), columns(indices), numbers(values), to(out, Buffer::write);
    to.expect_kind(engine_.kind);
    to.expect_shape(to.matrix.rows, m_);
    row_starts.expect_shape(1, to.matrix.rows + 1);
    columns.expect_shape(1, numbers.matrix.columns);
    numbers.expect_shape(1, numbers.matrix.columns);
    require(row_starts.matrix.kind >= Kind::i8 && columns.matrix.kind >= Kind::i8, "indices must be integers");
    const SparseRows x{to.matrix.rows, stop_ - start_, row_starts.matrix, columns.matrix, numbers.matrix};
    if (x.rows > 0) without_gil([&] { multiply_(x, to.matrix); });
  }

 private:
  // `owners` hold the tables that `columns` points to.
  template <class Kernel, class Columns, class... Owners>
  void use(Kernel kernel, const Columns& columns, const Owners&... owners) {
    require(!multiply_, "a matrix has already been chosen");
    multiply_ = [kernel, columns, kept = std::make_tuple(owners...)](const SparseRows& x, const Matrix& out) {
      static_cast<void>(kept);
      kernel(columns, x, out);
    };
  }

  // The blocks [first, last) of a stream are stored if they are few.
  std::pair<Draws, std::shared_ptr<SharedBuffer>> draws_of(const Identity& identity, i64 first, i64 last) const {
    const Stream stream{{identity[0], identity[1]}, identity[2], identity[3]};
    if (last - first > most_stored_draw_bytes / 32) return {{stream, nullptr, 0}, nullptr};
    const auto buffer = std::make_shared<SharedBuffer>(32 * (last - first));
    u64* const words = static_cast<u64*>(buffer->data);
    without_gil([&] { engine_.target->philox_range(stream, first, last - first, words); });
    return {{stream, words, u64(first)}, buffer};
  }

  static std::vector<std::uint8_t> byte_tables(const std::vector<i64>& rows, i64 places, i64 pitch) {
    std::vector<std::uint8_t> tables(places * 256 * pitch);
    for (i64 bit = 0; bit < 8 * places; ++bit) {
      const i64 filled = i64(1) << bit % 8;
      std::uint8_t *const table = tables.data() + bit / 8 * 256 * pitch, *const single = table + filled * pitch;
      for (size_t k = 0; k < rows.size(); ++k) single[k / 8] |= (rows[k] >> bit & 1) << k % 8;
      for (i64 byte = 1; byte < filled; ++byte)
        for (i64 i = 0; i < pitch; ++i) single[byte * pitch + i] = table[byte * pitch + i] ^ single[i];
    }
    return tables;
  }

  Engine engine_;
  i64 m_, start_, stop_;
  std::function<void(const SparseRows&, const Matrix&)> multiply_;
};

}  // namespace fastjl
