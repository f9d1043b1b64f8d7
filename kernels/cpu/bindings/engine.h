// The kernels of one instruction set in one precision, and calls that are bound to their arrays' layouts.
#pragma once
#include <nanobind/stl/vector.h>

#include <functional>

#include "bindings/buffer.h"
#include "bindings/gil.h"
#include "common/require.h"
#include "simd/dispatch.h"

namespace fastjl {

inline PyTypeObject* numpy_array_type;

// NumPy's ABI puts the data pointer first. The buffer protocol would take as long as a short kernel.
inline std::uintptr_t address_of(nb::handle array) {
  struct ArrayObject {
    PyObject_HEAD char* data;
  };
  if (!PyObject_TypeCheck(array.ptr(), numpy_array_type)) throw nb::type_error("expected a NumPy array");
  return reinterpret_cast<std::uintptr_t>(reinterpret_cast<ArrayObject*>(array.ptr())->data);
}

inline Matrix at(Matrix layout, std::uintptr_t address) {
  if (!address) throw nb::value_error("the array has no memory");
  layout.data = reinterpret_cast<char*>(address);
  return layout;
}

// A kernel bound to an input and an output layout that have already been checked. The caller of `run` guarantees that
// the memory has those layouts, and that the output is writable.
struct Prepared {
  Matrix from, to;
  std::function<void(const Matrix&, const Matrix&)> kernel;

  // The last two arguments, a work array and a stream, are for other steps.
  void run(std::uintptr_t x, std::uintptr_t out, nb::handle, nb::handle) const {
    const Matrix source = at(from, x), target = at(to, out);
    without_gil([&] { kernel(source, target); });
  }
};

// The same for input in parts.
struct PreparedParts {
  std::vector<Part> from;
  Matrix to;
  std::function<void(const Parts&, const Matrix&)> kernel;

  void run(const std::vector<std::uintptr_t>& addresses, std::uintptr_t out, nb::handle, nb::handle) const {
    require(addresses.size() == from.size(), "expected an address for each part");
    std::vector<Part> parts = from;
    for (size_t i = 0; i < parts.size(); ++i) parts[i].array = at(parts[i].array, addresses[i]);
    const Matrix target = at(to, out);
    without_gil([&] { kernel({parts.data(), i64(parts.size()), to.rows}, target); });
  }
};

// out = factors * x, or += with `adds`. There is one factor, or one for each column. x may be out, or misaligned.
template <class T>
void multiply(const Matrix& x, const Matrix& factors, const Matrix& out, bool adds) {
  typedef T Loose __attribute__((aligned(1)));
  const T* const by = reinterpret_cast<const T*>(factors.data);
  const T only = *by;
  const i64 n = x.columns;
  for (i64 row = 0; row < x.rows; ++row) {
    const Loose* const from = reinterpret_cast<const Loose*>(x.data + row * x.row_stride);
    T* const to = reinterpret_cast<T*>(out.data + row * out.row_stride);
    const auto write = [&](const auto& value) {
      for (i64 j = 0; j < n; ++j) to[j] = value(j);
    };
    if (adds) write([&](i64 j) { return to[j] + only * from[j]; });
    else if (factors.columns == 1) write([&](i64 j) { return only * from[j]; });
    else write([&](i64 j) { return by[j] * from[j]; });
  }
}

struct Engine {
  const Target* target = nullptr;
  const Kernels* kernels;
  Kind kind;

  Engine(const std::string& name, int item_size) {
    for (const auto& usable : usable_targets())
      if (usable.first == name) target = usable.second;
    if (!target) throw nb::value_error("this CPU has no such kernel");
    if (item_size != 4 && item_size != 8) throw nb::value_error("item_size must be 4 or 8");
    kernels = item_size == 4 ? &target->f32 : &target->f64;
    kind = item_size == 4 ? Kind::f32 : Kind::f64;
  }

  void expect_rows(const Layout& from, i64 x_columns, const Layout& to, i64 out_columns) const {
    require(from.matrix.rows > 0, "expected at least one row");
    from.expect_shape(from.matrix.rows, x_columns);
    to.expect_shape(from.matrix.rows, out_columns);
    to.expect_kind(kind);
  }

  // Checks the layouts, and binds `forward` or `backward` to them. The matrix has shape (m, n).
  template <class View, class Kernel>
  Prepared prepare_rows(const View& view, i64 m, i64 n, Kernel forward, Kernel backward, const Layout& from,
                        const Layout& to, bool adjoint) const {
    expect_rows(from, adjoint ? m : n, to, adjoint ? n : m);
    const Kernel kernel = adjoint ? backward : forward;
    return {from.matrix, to.matrix, [&view, kernel](const Matrix& x, const Matrix& out) { kernel(view, x, out); }};
  }

  // The same for matrices that side by side hold all of the view's columns.
  template <class View, class Kernel>
  PreparedParts prepare_parts(const View& view, Kernel kernel, const std::vector<Layout>& from,
                              const Layout& to) const {
    std::vector<Part> parts;
    i64 stop = view.start;
    for (const Layout& part : from) {
      const i64 columns = part.matrix.columns;
      require(0 < columns && columns <= view.stop - stop, "the parts must fill the columns");
      expect_rows(part, columns, to, view.outputs);
      parts.push_back({part.matrix, stop, stop + columns});
      stop += columns;
    }
    require(stop == view.stop, "the parts must fill the columns");
    return {parts, to.matrix, [&view, kernel](const Parts& x, const Matrix& out) { kernel(view, x, out); }};
  }

  Prepared prepare_fwht(const Layout& from, const Layout& to, double scale) const {
    const i64 n = from.matrix.columns;
    if (n < 1 || (n & (n - 1))) throw nb::value_error("the length must be a power of two");
    expect_rows(from, n, to, n);
    to.expect_contiguous_rows();
    const auto fwht = kernels->fwht;
    return {from.matrix, to.matrix, [fwht, scale](const Matrix& x, const Matrix& out) { fwht(x, out, scale); }};
  }

  // The result keeps `b` alive.
  Prepared prepare_matmul(const Layout& from, nb::handle b, const Layout& to) const {
    const Matrix right = Buffer(b).matrix;
    if (right.columns < 1) throw nb::value_error("the matrix has no columns");
    expect_rows(from, right.rows, to, right.columns);
    const auto matmul = kernels->matmul;
    return {from.matrix, to.matrix, [matmul, right](const Matrix& x, const Matrix& out) { matmul(x, right, out); }};
  }

  // The result keeps `factors` alive.
  Prepared prepare_multiple(const Layout& from, nb::handle factors, const Layout& to, bool adds) const {
    const Buffer by(factors);
    const i64 n = to.matrix.columns;
    expect_rows(from, n, to, n);
    by.expect_shape(1, adds || by.matrix.columns == 1 ? 1 : n);
    for (const Layout* each : {&from, static_cast<const Layout*>(&by), &to}) each->expect_kind(kind);
    require(from.matrix.column_stride == from.matrix.item_size, "expected contiguous rows");
    by.expect_contiguous_rows(), to.expect_contiguous_rows();
    const auto kernel = kind == Kind::f32 ? multiply<float> : multiply<double>;
    return {from.matrix, to.matrix,
            [kernel, adds, by = by.matrix](const Matrix& x, const Matrix& out) { kernel(x, by, out, adds); }};
  }

  void multiply_stacks(nb::handle a, nb::handle b, nb::handle out, double scale, bool adds) const {
    const StackBuffer left(a, kind, false), right(b, kind, false), to(out, kind, true);
    left.expect_shape(to.matrix.rows, right.matrix.rows);
    right.expect_shape(left.matrix.columns, to.matrix.columns);
    to.expect_contiguous_rows();
    for (int axis : {0, 1})
      require(left.stack.count[axis] == to.stack.count[axis] && right.stack.count[axis] == to.stack.count[axis],
              "the stacks must hold as many matrices");
    require(to.matrix.rows > 0 && to.matrix.columns > 0 && left.matrix.columns > 0, "the matrices must not be empty");
    if (to.stack.count[0] > 0 && to.stack.count[1] > 0)
      without_gil([&] { kernels->multiply_stacks(left.stack, right.stack, to.stack, scale, adds); });
  }

  Prepared prepare_copy(const Layout& from, const Layout& to) const {
    expect_rows(from, to.matrix.columns, to, to.matrix.columns);
    to.expect_contiguous_rows();
    return {from.matrix, to.matrix, kernels->copy};
  }

  void normals(u64 key_low, u64 key_high, u64 label, u64 substream, u64 first, double scale, nb::handle out) const {
    const Buffer to(out, Buffer::write);
    to.expect_kind(kind);
    to.expect_shape(1, to.matrix.columns);
    without_gil([&] { kernels->normals({{key_low, key_high}, label, substream}, first, scale, to.matrix); });
  }

  double read_all(nb::handle x) const {
    const Buffer from(x);
    from.expect_kind(Kind::f32);
    from.expect_shape(1, from.matrix.columns);
    from.expect_contiguous_rows();
    double total = 0;
    without_gil([&] { total = target->read_all(from.matrix); });
    return total;
  }
};

}  // namespace fastjl
