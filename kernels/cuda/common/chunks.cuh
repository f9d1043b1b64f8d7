// Loads and stores for the kernels that take any size, type and strides at run time: fourier/general.cuh and the two
// ends of a whole transform. A thread moves a chunk of eight consecutive columns, with bounds checks.
#include "common/layout.cuh"

constexpr int CHUNK = 8;

// This mirrors `Geometry` in fastjl/backends/cuda/common/chunks.py, which describes each field. A *row block* is one
// block of the operator, in one row of the input.
struct Geometry {
  i64 row_blocks, blocks, first_block, size;
  i64 start, stop;  // the input holds the operator's columns [start, stop)
  i64 m, stages;    // kept rows; log2 of the transforms' length
  i64 first_step, last_step, splits;
  i64 cosine;
};

struct RowBlock {
  // `block` counts from first_block, and [low, high) are its columns.
  i64 row, block, low, high;
};

DEVICE RowBlock row_block_at(const Geometry& g, i64 index) {
  if (index >= g.row_blocks) return {0, 0, 0, 0};
  const i64 row = g.blocks == 1 ? index : index / g.blocks, block = index - row * g.blocks;
  const i64 low = (g.first_block + block) * g.size;
  return {row, block, low, low + g.size};
}

// CHUNK consecutive columns, of which [first, last) exist in the input. `offset` is the input's index of column 0 of
// the chunk.
struct Chunk {
  i64 offset;
  int first, last;
};

DEVICE int clamp_to_chunk(i64 value) { return value < 0 ? 0 : value > CHUNK ? CHUNK : (int)value; }

DEVICE Chunk chunk_at(const Geometry& g, i64 column, i64 low, i64 high) {
  return {column - g.start, clamp_to_chunk((low > g.start ? low : g.start) - column),
          clamp_to_chunk((high < g.stop ? high : g.stop) - column)};
}

// The numbers that one load or store instruction moves: 16 bytes, or a whole chunk if that is less.
template <class T>
struct alignas(sizeof(T) == 1 ? 8 : 16) VectorLoad {
  static constexpr int COUNT = sizeof(T) == 1 ? 8 : 16 / sizeof(T);
  T values[COUNT];
};

template <class T>
DEVICE bool is_vectorised(const char* base, i64 at, const Layout& layout, const Chunk& chunk) {
  return chunk.last - chunk.first == CHUNK && layout.stride == sizeof(T) &&
         ((u64)base + at) % sizeof(VectorLoad<T>) == 0;
}

template <class T>
DEVICE void load_as(const char* x, const Layout& layout, i64 row, const Chunk& chunk, Real* v) {
  const i64 at = row * layout.row_stride + chunk.offset * layout.stride;
  if (is_vectorised<T>(x, at, layout, chunk)) {
    UNROLL
    for (int p = 0; p < CHUNK / VectorLoad<T>::COUNT; ++p) {
      const VectorLoad<T> vector = ((const VectorLoad<T>*)(x + at))[p];
      UNROLL
      for (int i = 0; i < VectorLoad<T>::COUNT; ++i) v[p * VectorLoad<T>::COUNT + i] = (Real)vector.values[i];
    }
  } else {
    UNROLL
    for (int i = 0; i < CHUNK; ++i)
      v[i] = chunk.first <= i && i < chunk.last ? (Real) * (const T*)(x + (at + i * layout.stride)) : 0;
  }
}

// Drops the first value and appends `last`. A loop that is not unrolled can walk through an array of registers this
// way. Indexing it by the loop's counter would move the array to local memory.
template <int Count, class T>
DEVICE void shift_in(T* values, T last) {
  UNROLL
  for (int i = 0; i + 1 < Count; ++i) values[i] = values[i + 1];
  values[Count - 1] = last;
}

// Columns that do not exist become zero. The rarer types share one short loop, which keeps compilation quick.
DEVICE void load_chunk(const char* x, const Layout& layout, i64 row, const Chunk& chunk, Real* v) {
  if (layout.kind == (sizeof(Real) == 4 ? F32 : F64)) return load_as<Real>(x, layout, row, chunk, v);
  if (sizeof(Real) == 4 && layout.kind == F16) return load_as<Half>(x, layout, row, chunk, v);
  if (sizeof(Real) == 4 && layout.kind == BF16) return load_as<Bfloat>(x, layout, row, chunk, v);
  if (layout.kind == U8) return load_as<u8>(x, layout, row, chunk, v);
  UNROLL
  for (int i = 0; i < CHUNK; ++i) v[i] = 0;
  ROLLED
  for (int i = 0; i < CHUNK; ++i)
    shift_in<CHUNK>(v, chunk.first <= i && i < chunk.last ? load_one(x, layout, row, chunk.offset + i) : (Real)0);
}

DEVICE void store_chunk(char* out, const Layout& layout, i64 row, const Chunk& chunk, const Real* v) {
  const i64 at = row * layout.row_stride + chunk.offset * layout.stride;
  if (is_vectorised<Real>(out, at, layout, chunk)) {
    UNROLL
    for (int p = 0; p < CHUNK / VectorLoad<Real>::COUNT; ++p) {
      VectorLoad<Real> vector;
      UNROLL
      for (int i = 0; i < VectorLoad<Real>::COUNT; ++i) vector.values[i] = v[p * VectorLoad<Real>::COUNT + i];
      ((VectorLoad<Real>*)(out + at))[p] = vector;
    }
  } else {
    UNROLL
    for (int i = 0; i < CHUNK; ++i)
      if (chunk.first <= i && i < chunk.last) element(out, layout, row, chunk.offset + i) = v[i];
  }
}

// Flips the chunk's signs. `signs` has a bit per column, starting from the multiple of 64 at or below g.start.
DEVICE void flip_chunk(const u8* signs, const Geometry& g, const Chunk& chunk, Real* v) {
  if (chunk.first >= chunk.last) return;
  const i64 bit = (g.start & 63) + chunk.offset + chunk.first;
  const int shift = (int)(bit & 7);
  unsigned bits = signs[bit >> 3];
  if (shift + chunk.last - chunk.first > 8) bits |= (unsigned)signs[(bit >> 3) + 1] << 8;
  bits = bits >> shift << chunk.first;
  UNROLL
  for (int i = 0; i < CHUNK; ++i) v[i] = bits >> i & 1 ? -v[i] : v[i];
}
