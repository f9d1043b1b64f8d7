// Checks the arrays of least_squares/gradient.h.
#pragma once
#include <optional>

#include "bindings/engine.h"

namespace fastjl {

inline void expect_vector(const Buffer& array, Kind kind, i64 length) {
  array.expect_kind(kind), array.expect_shape(1, length), array.expect_contiguous_rows();
}

// `b` may be None.
template <class Input, class Kernel>
void run_gradient(const Engine& engine, Kernel kernel, const Input& M, nb::handle x, nb::handle b, nb::handle out) {
  const Buffer solution(x), to(out, Buffer::write);
  std::optional<Buffer> targets;
  if (!b.is_none()) expect_vector(targets.emplace(b), engine.kind, M.rows);
  expect_vector(solution, engine.kind, M.columns), expect_vector(to, Kind::f64, M.columns + 1);
  double* const sums = reinterpret_cast<double*>(to.matrix.data);
  without_gil([&] { kernel(M, solution.matrix.data, targets ? targets->matrix.data : nullptr, sums); });
}

inline void dense_gradient(const Engine& engine, nb::handle M, nb::handle x, nb::handle b, nb::handle out) {
  run_gradient(engine, engine.kernels->dense_gradient, Buffer(M).matrix, x, b, out);
}

// Holds the arrays of a CSR matrix.
struct SparseBuffers {
  Buffer starts, indices, values;

  SparseBuffers(nb::handle starts, nb::handle indices, nb::handle values)
      : starts(starts), indices(indices), values(values) {}

  SparseRows checked(Kind kind, i64 columns) const {
    const i64 rows = starts.matrix.columns - 1, entries = values.matrix.columns;
    const Kind index = indices.matrix.item_size == 4 ? Kind::i32 : Kind::i64;
    require(rows > 0, "expected at least one row");
    expect_vector(starts, index, rows + 1), expect_vector(indices, index, entries),
        expect_vector(values, kind, entries);
    return {rows, columns, starts.matrix, indices.matrix, values.matrix};
  }
};

inline void sparse_gradient(const Engine& engine, nb::handle starts, nb::handle indices, nb::handle values,
                            nb::handle x, nb::handle b, nb::handle out) {
  const SparseBuffers M(starts, indices, values);
  run_gradient(engine, engine.kernels->sparse_gradient, M.checked(engine.kind, Buffer(x).matrix.columns), x, b, out);
}

inline void half_sparse_gram(const Engine& engine, nb::handle starts, nb::handle indices, nb::handle values,
                             nb::handle out) {
  const SparseBuffers held(starts, indices, values);
  const Buffer to(out, Buffer::write);
  const SparseRows M = held.checked(engine.kind, to.matrix.columns);
  to.expect_kind(Kind::f64), to.expect_shape(M.columns, M.columns), to.expect_contiguous_rows();
  require(to.matrix.row_stride == 8 * M.columns, "expected a contiguous square");
  without_gil([&] { engine.kernels->half_sparse_gram(M, reinterpret_cast<double*>(to.matrix.data)); });
}

}  // namespace fastjl
