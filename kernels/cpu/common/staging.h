// Copies between a strided array of any real type and contiguous scratch buffers, converting as it goes.
#pragma once
#include "common/parallel.h"
#include "simd/gather.h"
#include "simd/signs.h"
#include "simd/widening.h"

namespace fastjl::TARGET {

template <class T>
constexpr Kind kind_of = sizeof(T) == 4 ? Kind::f32 : Kind::f64;

INLINE char* address(const Matrix& x, i64 row, i64 column) {
  return x.data + row * x.row_stride + column * x.column_stride;
}

template <class T>
INLINE T* pointer(const Matrix& x, i64 row, i64 column) {
  return reinterpret_cast<T*>(address(x, row, column));
}

// Whether rows can be used in place as arrays of T.
template <class T>
INLINE bool is_direct(const Matrix& x) {
  const auto alignment = reinterpret_cast<std::uintptr_t>(x.data) | x.row_stride;
  return x.kind == kind_of<T> && !x.swapped && x.column_stride == sizeof(T) && alignment % sizeof(T) == 0;
}

// Whether neighbours in memory belong to different points, as in the columns of a C-ordered matrix.
INLINE bool is_interleaved(const Matrix& x) {
  const auto magnitude = [](i64 stride) { return stride < 0 ? -stride : stride; };
  return x.rows > 1 && x.row_stride != 0 && magnitude(x.row_stride) < magnitude(x.column_stride);
}

INLINE Matrix transposed(const Matrix& x) {
  return {x.data, x.columns, x.rows, x.column_stride, x.row_stride, x.kind, x.item_size, x.swapped};
}

INLINE Matrix rows_of(Matrix x, i64 first, i64 count) {
  x.data = address(x, first, 0), x.rows = count;
  return x;
}

template <class T>
INLINE Matrix view_of(T* data, i64 rows, i64 columns) {
  constexpr int size = sizeof(T);
  return {reinterpret_cast<char*>(data), rows, columns, columns * size, size, kind_of<T>, size, false};
}

template <>
constexpr Kind kind_of<Half> = Kind::f16;
template <>
constexpr Kind kind_of<Bfloat> = Kind::bf16;
template <>
constexpr Kind kind_of<std::uint8_t> = Kind::u8;
template <>
constexpr Kind kind_of<std::int8_t> = Kind::i8;

struct Boolean {
  std::uint8_t bits;
  INLINE operator float() const { return bits != 0; }
};

template <class From, class Raw, class T>
void convert(const char* from, i64 stride, bool swapped, i64 count, T* __restrict to) {
  const auto decode = [](Raw raw) {
    if constexpr (std::is_class_v<From>) return T(float(From{raw}));
    else return T(read_as<From>(&raw));
  };
  if (swapped) {
    for (i64 i = 0; i < count; ++i)
      to[i] = decode(Raw(__builtin_bswap64(read_as<Raw>(from + i * stride)) >> (64 - 8 * sizeof(Raw))));
  } else if (stride == sizeof(Raw)) {
    i64 i = 0;
    if constexpr (widens_quickly && std::is_same_v<From, Half>)
      for (; i + lanes<float> <= count; i += lanes<float>) {
        float wide[lanes<float>];
        store(wide, load_widened<Half>(from + i * sizeof(Raw)));
        for (int lane = 0; lane < lanes<float>; ++lane) to[i + lane] = wide[lane];
      }
    for (; i < count; ++i) to[i] = decode(read_as<Raw>(from + i * sizeof(Raw)));
  } else if (stride == 2 * sizeof(Raw)) {  // the real or imaginary component of a complex array
    for (i64 i = 0; i < count; ++i) to[i] = decode(read_as<Raw>(from + 2 * i * sizeof(Raw)));
  } else {
    for (i64 i = 0; i < count; ++i) to[i] = decode(read_as<Raw>(from + i * stride));
  }
}

// Copies x[row, column : column + count], converted to T.
template <class T>
void load_row(const Matrix& x, i64 row, i64 column, i64 count, T* to) {
  using namespace std;
  const auto run = [&](auto function) { function(address(x, row, column), x.column_stride, x.swapped, count, to); };
  switch (x.kind) {
    case Kind::f32: return run(convert<float, uint32_t, T>);
    case Kind::f64: return run(convert<double, uint64_t, T>);
    case Kind::f16: return run(convert<Half, uint16_t, T>);
    case Kind::bf16: return run(convert<Bfloat, uint16_t, T>);
    case Kind::boolean: return run(convert<Boolean, uint8_t, T>);
    case Kind::i8: return run(convert<int8_t, uint8_t, T>);
    case Kind::u8: return run(convert<uint8_t, uint8_t, T>);
    case Kind::i16: return run(convert<int16_t, uint16_t, T>);
    case Kind::u16: return run(convert<uint16_t, uint16_t, T>);
    case Kind::i32: return run(convert<int32_t, uint32_t, T>);
    case Kind::u32: return run(convert<uint32_t, uint32_t, T>);
    case Kind::i64: return run(convert<int64_t, uint64_t, T>);
    case Kind::u64: return run(convert<uint64_t, uint64_t, T>);
  }
}

// load_block for interleaved points: reads along memory, and transposes square blocks in registers. It needs at least
// one vector of columns.
template <class T>
void load_interleaved(const Matrix& x, i64 row, i64 rows, i64 column, i64 columns, T* to, i64 stride) {
  constexpr int W = lanes<T>;
  const Matrix flipped = transposed(x);
  const bool direct = is_direct<T>(flipped) && rows >= W;
  const i64 row_bytes = rows * x.item_size;
  for (i64 next_column = 0; next_column < columns; next_column += W) {
    const i64 c = min(next_column, columns - W);  // the last square overlaps its neighbour
    for (i64 next_row = 0; next_row < rows; next_row += W) {
      const i64 r = max(0, min(next_row, rows - W)), height = min(W, rows);
      const char* corner = address(x, row + r, column + c);
      Vec<T> square[W];
      if (direct) {
        UNROLL
        for (int i = 0; i < W; ++i) {
          square[i] = read_as<Vec<T>>(corner + i * x.column_stride);
          prefetch(corner, (i + 2 * W) * x.column_stride);
          if (next_row + W >= rows) prefetch(corner, (i + 2 * W) * x.column_stride + row_bytes - r * sizeof(T) - 1);
        }
        transpose(square);
        UNROLL
        for (int i = 0; i < W; ++i) store(to + (r + i) * stride + c, square[i]);
      } else {
        T converted[W][W] = {};
        for (int i = 0; i < W; ++i) load_row(flipped, column + c + i, row + r, height, converted[i]);
        UNROLL
        for (int i = 0; i < W; ++i) square[i] = load(converted[i]);
        transpose(square);
        UNROLL
        for (int i = 0; i < W; ++i)
          if (i < height) store(to + (r + i) * stride + c, square[i]);
      }
    }
  }
}

// Copies x[row : row + rows, column : column + columns] to rows that are `stride` apart.
template <class T>
void load_block(const Matrix& x, i64 row, i64 rows, i64 column, i64 columns, T* to, i64 stride) {
  if (is_interleaved(x) && 2 * rows > lanes<T> && columns >= lanes<T>)
    return load_interleaved(x, row, rows, column, columns, to, stride);
  const i64 bytes = x.column_stride == x.item_size && rows > staged_rows_ahead
                        ? min(columns * x.item_size + cache_line_bytes - 1, most_prefetched_bytes)
                        : 0;
  for (i64 r = 0; r < rows; ++r) {
    for (i64 at = 0; at < bytes; at += 64) prefetch(address(x, row + r, column), staged_rows_ahead * x.row_stride + at);
    load_row(x, row + r, column, columns, to + r * stride);
  }
}

// Copies any array into one with contiguous rows of T.
template <class T>
void copy(const Matrix& x, const Matrix& out) {
  const i64 height = min(x.rows, most_copied_rows), width = task_elements / height / lanes<T> * lanes<T>;
  const i64 across = ceil_div(x.columns, width), stride = out.row_stride / i64(sizeof(T));
  parallel_items(ceil_div(x.rows, height) * across, height * min(width, x.columns), [&](i64 item) {
    const i64 row = item / across * height, column = item % across * width;
    load_block(x, row, min(height, x.rows - row), column, min(width, x.columns - column), pointer<T>(out, row, column),
               stride);
  });
}

template <class T>
void store_row(const T* __restrict from, const Matrix& out, i64 row, i64 column, i64 count) {
  char* to = address(out, row, column);
  const i64 stride = out.column_stride;
  if (stride == sizeof(T)) std::memcpy(to, from, count * sizeof(T));
  else
    for (i64 i = 0; i < count; ++i) std::memcpy(to + i * stride, from + i, sizeof(T));
}

}  // namespace fastjl::TARGET
