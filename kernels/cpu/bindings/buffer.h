// Checked access to Python arrays through the buffer protocol.
#pragma once
#include <nanobind/nanobind.h>

#include <cstring>
#include <string>
#include <vector>

#include "common/api.h"

namespace fastjl {

// Sets the kind and byte order of a matrix from its item size and the buffer protocol's format.
inline void parse_format(Matrix& matrix, const char* format) {
  static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "packed signs are read as little-endian words");
  matrix.swapped = *format == '>' || *format == '!';
  if (*format && std::strchr("@=<>!", *format)) ++format;
  const char code = format[0] && !format[1] ? format[0] : ' ';
  const int size = matrix.item_size;
  const bool integer_size = size == 1 || size == 2 || size == 4 || size == 8;
  if (code == 'f' && size == 4) matrix.kind = Kind::f32;
  else if (code == 'd' && size == 8) matrix.kind = Kind::f64;
  else if (code == 'e' && size == 2) matrix.kind = Kind::f16;
  else if (code == '?' && size == 1) matrix.kind = Kind::boolean;
  else if (integer_size && std::strchr("bhilq", code)) matrix.kind = Kind(int(Kind::i8) + 2 * __builtin_ctz(size));
  else if (integer_size && std::strchr("BHILQ", code)) matrix.kind = Kind(int(Kind::u8) + 2 * __builtin_ctz(size));
  else if (size == 2 && !std::strcmp(format, "bfloat16")) matrix.kind = Kind::bf16;
  else throw nanobind::type_error("expected an array of real numbers");
}

// A matrix's shape, strides and type.
struct Layout {
  Matrix matrix{};

  Layout(i64 rows, i64 columns, i64 row_stride, i64 column_stride, int item_size, const char* format) {
    matrix.rows = rows, matrix.columns = columns, matrix.item_size = item_size;
    matrix.row_stride = rows > 1 ? row_stride : 0;
    matrix.column_stride = columns > 1 ? column_stride : item_size;
    parse_format(matrix, format);
  }

  void expect_kind(Kind kind) const {
    if (matrix.kind != kind || matrix.swapped) throw nanobind::type_error("the array has the wrong element type");
  }

  void expect_shape(i64 rows, i64 columns) const {
    if (matrix.rows == rows && matrix.columns == columns) return;
    const auto text = [](i64 a, i64 b) { return "(" + std::to_string(a) + ", " + std::to_string(b) + ")"; };
    throw nanobind::value_error(
        ("expected shape " + text(rows, columns) + ", got " + text(matrix.rows, matrix.columns)).c_str());
  }

  void expect_contiguous_rows() const {
    const auto alignment = reinterpret_cast<std::uintptr_t>(matrix.data) | matrix.row_stride;
    if (matrix.column_stride != matrix.item_size || alignment % matrix.item_size)
      throw nanobind::value_error("expected aligned, contiguous rows");
  }

 protected:
  Layout() = default;
};

// Holds a Python buffer, so that its memory cannot move or be freed.
struct HeldBuffer {
  Py_buffer view;

  HeldBuffer(nanobind::handle array, int flags) {
    if (PyObject_GetBuffer(array.ptr(), &view, flags) != 0) throw nanobind::python_error();
  }
  HeldBuffer(const HeldBuffer&) = delete;
  ~HeldBuffer() { PyBuffer_Release(&view); }
};

// Holds an array's memory for one call. A vector counts as one row.
class Buffer : public Layout {
 public:
  enum Access { read, write };

  explicit Buffer(nanobind::handle array, Access access = read)
      : held_(array, access == write ? PyBUF_RECORDS : PyBUF_RECORDS_RO) {
    const Py_buffer& view = held_.view;
    if (view.ndim != 1 && view.ndim != 2) throw nanobind::value_error("expected one or two dimensions");
    const int last = view.ndim - 1;
    const i64 columns = view.shape[last], step = view.strides ? view.strides[last] : view.itemsize;
    const i64 row_stride = view.strides ? view.strides[0] : columns * step;
    const char* const format = view.format ? view.format : "B";
    matrix = Layout(last ? view.shape[0] : 1, columns, row_stride, step, view.itemsize, format).matrix;
    matrix.data = static_cast<char*>(view.buf);
  }

  // Tables are copied, so that Python cannot change one after it has been checked.
  template <class T>
  std::vector<T> copy(Kind kind) const {
    expect_kind(kind);
    expect_shape(1, matrix.columns);
    expect_contiguous_rows();
    const T* first = reinterpret_cast<const T*>(matrix.data);
    std::vector<T> values;
    values.reserve(matrix.columns + 8);  // plans append a little padding
    values.assign(first, first + matrix.columns);
    return values;
  }

 private:
  HeldBuffer held_;
};

// Holds a four-dimensional array for one call, as a stack of matrices.
class StackBuffer : public Layout {
 public:
  Stack stack;

  StackBuffer(nanobind::handle array, Kind kind, bool writes)
      : held_(array, writes ? PyBUF_RECORDS : PyBUF_RECORDS_RO) {
    const Py_buffer& view = held_.view;
    if (view.ndim != 4 || !view.strides || !view.format) throw nanobind::value_error("expected four dimensions");
    matrix = Layout(view.shape[2], view.shape[3], view.strides[2], view.strides[3], view.itemsize, view.format).matrix;
    matrix.data = static_cast<char*>(view.buf);
    expect_kind(kind);
    stack = {matrix, {view.shape[0], view.shape[1]}, {view.strides[0], view.strides[1]}};
  }

 private:
  HeldBuffer held_;
};

}  // namespace fastjl
