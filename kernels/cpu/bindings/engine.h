// The kernels of one instruction set in one precision, and calls that are bound to their arrays' layouts.
#pragma once
#include <nanobind/stl/tuple.h>

#include <deque>
#include <functional>
#include <optional>

#include "bindings/buffer.h"
#include "bindings/gil.h"
#include "common/require.h"
#include "simd/dispatch.h"

namespace fastjl {

inline Buffer::Access reading(bool bfloat16) { return bfloat16 ? Buffer::read_bfloat16 : Buffer::read; }

// A kernel bound to an input and an output layout that have already been checked. The caller of `run` guarantees that
// the memory has those layouts, and that the output is writable.
struct Prepared {
  Matrix from, to;
  std::function<void(const Matrix&, const Matrix&)> kernel;

  // x and out are each an address or an array. The last two arguments, a work array and a stream, are for GPUs.
  void run(nb::handle x, nb::handle out, nb::handle, nb::handle) const {
    std::optional<HeldBuffer> input, output;
    Matrix source = from, target = to;
    source.data = address_of(x, input);
    target.data = out.is(x) ? source.data : address_of(out, output);
    without_gil([&] { kernel(source, target); });
  }

  static char* address_of(nb::handle memory, std::optional<HeldBuffer>& held) {
    PyObject* const object = memory.ptr();
    void* const address =
        PyLong_Check(object) ? PyLong_AsVoidPtr(object) : held.emplace(memory, PyBUF_STRIDES).view.buf;
    if (!address) throw nb::value_error("the array has no memory");
    return static_cast<char*>(address);
  }
};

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
    from.expect_shape(from.matrix.rows, x_columns);
    to.expect_shape(from.matrix.rows, out_columns);
    to.expect_kind(kind);
  }

  // Runs kernel(x, out) after checking that they hold as many rows, of these lengths.
  template <class Kernel>
  void map_rows(nb::handle x, i64 x_columns, bool bfloat16, nb::handle out, i64 out_columns,
                const Kernel& kernel) const {
    const Buffer from(x, reading(bfloat16)), to(out, Buffer::write);
    expect_rows(from, x_columns, to, out_columns);
    if (from.matrix.rows > 0) without_gil([&] { kernel(from.matrix, to.matrix); });
  }

  // Does the checks of map_rows once, and binds `forward` or `backward` to the layouts. The matrix has shape (m, n).
  template <class View, class Kernel>
  Prepared prepare_rows(const View& view, i64 m, i64 n, Kernel forward, Kernel backward, const Layout& from,
                        const Layout& to, bool adjoint) const {
    expect_rows(from, adjoint ? m : n, to, adjoint ? n : m);
    const Kernel kernel = adjoint ? backward : forward;
    return {from.matrix, to.matrix, [&view, kernel](const Matrix& x, const Matrix& out) { kernel(view, x, out); }};
  }

  // As map_rows, for input in parts. Each is a tuple (first column in the input, array, whether it is bfloat16).
  template <class Kernel>
  void map_parts(const Steps& plan, nb::list parts, nb::handle out, const Kernel& kernel) const {
    const Buffer to(out, Buffer::write);
    to.expect_shape(to.matrix.rows, plan.outputs);
    to.expect_kind(kind);
    std::deque<Buffer> buffers;
    std::vector<Part> list;
    for (nb::handle part : parts) {
      const auto [first, array, bfloat16] = nb::cast<std::tuple<i64, nb::object, bool>>(part);
      const Matrix& matrix = buffers.emplace_back(array, reading(bfloat16)).matrix;
      buffers.back().expect_shape(to.matrix.rows, matrix.columns);
      const i64 taken = list.empty() ? 0 : list.back().stop - plan.start;
      if (first < taken || matrix.columns < 1 || matrix.columns > plan.stop - plan.start - first)
        throw nb::value_error("parts must follow each other within the columns");
      list.push_back({matrix, plan.start + first, plan.start + first + matrix.columns});
    }
    if (to.matrix.rows > 0) without_gil([&] { kernel({list.data(), i64(list.size()), to.matrix.rows}, to.matrix); });
  }

  Prepared prepare_fwht(const Layout& from, const Layout& to, double scale) const {
    const i64 n = from.matrix.columns;
    if (n < 1 || (n & (n - 1))) throw nb::value_error("the length must be a power of two");
    expect_rows(from, n, to, n);
    to.expect_contiguous_rows();
    const auto fwht = kernels->fwht;
    return {from.matrix, to.matrix, [fwht, scale](const Matrix& x, const Matrix& out) { fwht(x, out, scale); }};
  }

  void fwht(nb::handle x, nb::handle out, double scale, bool bfloat16) const {
    const Buffer from(x, reading(bfloat16)), to(out, Buffer::write);
    const Prepared prepared = prepare_fwht(from, to, scale);
    without_gil([&] { prepared.kernel(from.matrix, to.matrix); });
  }

  // The result keeps `b` alive.
  Prepared prepare_matmul(const Layout& from, nb::handle b, const Layout& to) const {
    const Matrix right = Buffer(b).matrix;
    if (right.columns < 1) throw nb::value_error("the matrix has no columns");
    expect_rows(from, right.rows, to, right.columns);
    const auto matmul = kernels->matmul;
    return {from.matrix, to.matrix, [matmul, right](const Matrix& x, const Matrix& out) { matmul(x, right, out); }};
  }

  void matmul(nb::handle x, nb::handle b, nb::handle out, bool bfloat16) const {
    const Buffer right(b);
    if (right.matrix.columns < 1) throw nb::value_error("the matrix has no columns");
    map_rows(x, right.matrix.rows, bfloat16, out, right.matrix.columns,
             [&](const Matrix& from, const Matrix& to) { kernels->matmul(from, right.matrix, to); });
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

  void copy(nb::handle x, nb::handle out, bool bfloat16) const {
    const Buffer to(out, Buffer::write);
    to.expect_contiguous_rows();
    map_rows(x, to.matrix.columns, bfloat16, out, to.matrix.columns, kernels->copy);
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
