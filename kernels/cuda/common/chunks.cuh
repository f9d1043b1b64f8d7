// The general kernels move chunks of eight columns, of any type and strides, with bounds on each.
#include "common/layout.cuh"

constexpr int CHUNK = 8;

// This mirrors fastjl/backends/cuda/common/chunks.py.
// A unit is one block of one input row. A thread block works on as many units as fill a tile,
// over its share (one of `splits`) of their steps.
struct Geometry {
  i64 units, blocks, first_block, size;
  i64 start, stop;  // the columns that the input holds
  i64 m, levels;    // kept rows; log2 of the transforms' length
  i64 first_step, last_step, splits;
  i64 cosine;
};

struct Unit {
  i64 row, block, low, high;  // `block` counts from the first; [low, high) are its columns
};

DEVICE Unit unit_at(const Geometry& g, i64 index) {
  if (index >= g.units) return {0, 0, 0, 0};
  const i64 row = g.blocks == 1 ? index : index / g.blocks, block = index - row * g.blocks;
  const i64 low = (g.first_block + block) * g.size;
  return {row, block, low, low + g.size};
}

// CHUNK columns of which the input holds [first, last). `offset` is the first one's place there.
struct Chunk {
  i64 offset;
  int first, last;
};

DEVICE int clamp_to_chunk(i64 value) { return value < 0 ? 0 : value > CHUNK ? CHUNK : (int)value; }

DEVICE Chunk chunk_at(const Geometry& g, i64 column, i64 low, i64 high) {
  return {column - g.start, clamp_to_chunk((low > g.start ? low : g.start) - column),
          clamp_to_chunk((high < g.stop ? high : g.stop) - column)};
}

// What one load or store instruction moves: 16 bytes, or a whole chunk if that is shorter.
template <class T>
struct alignas(sizeof(T) == 1 ? 8 : 16) Packet {
  static constexpr int COUNT = sizeof(T) == 1 ? 8 : 16 / sizeof(T);
  T values[COUNT];
};

template <class T>
DEVICE bool moves_as_packets(const char* base, i64 at, const Layout& layout, const Chunk& chunk) {
  return chunk.last - chunk.first == CHUNK && layout.stride == sizeof(T) && ((u64)base + at) % sizeof(Packet<T>) == 0;
}

template <class T>
DEVICE void load_as(const char* x, const Layout& layout, i64 row, const Chunk& chunk, Real* v) {
  const i64 at = row * layout.row_stride + chunk.offset * layout.stride;
  if (moves_as_packets<T>(x, at, layout, chunk)) {
  UNROLL for (int p = 0; p < CHUNK / Packet<T>::COUNT; ++p) {
      const Packet<T> packet = ((const Packet<T>*)(x + at))[p];
      UNROLL for (int i = 0; i < Packet<T>::COUNT; ++i) v[p * Packet<T>::COUNT + i] = (Real)packet.values[i];
    }
  } else {
    UNROLL for (int i = 0; i < CHUNK; ++i)
      v[i] = chunk.first <= i && i < chunk.last ? (Real) * (const T*)(x + (at + i * layout.stride)) : 0;
  }
}

// Drops the first value and appends one. This lets a rolled loop walk through registers, where an
// index that is not a constant would send the array to local memory.
template <int Count, class T>
DEVICE void shift_in(T* values, T last) {
  UNROLL for (int i = 0; i + 1 < Count; ++i) values[i] = values[i + 1];
  values[Count - 1] = last;
}

// Columns that the input does not hold become zero. Rarer types share one short loop, which keeps
// the kernels quick to compile.
DEVICE void load_chunk(const char* x, const Layout& layout, i64 row, const Chunk& chunk, Real* v) {
  if (layout.kind == (sizeof(Real) == 4 ? F32 : F64)) return load_as<Real>(x, layout, row, chunk, v);
  if (sizeof(Real) == 4 && layout.kind == F16) return load_as<Half>(x, layout, row, chunk, v);
  if (sizeof(Real) == 4 && layout.kind == BF16) return load_as<Bfloat>(x, layout, row, chunk, v);
  if (layout.kind == U8) return load_as<u8>(x, layout, row, chunk, v);
  UNROLL for (int i = 0; i < CHUNK; ++i) v[i] = 0;
  ROLLED for (int i = 0; i < CHUNK; ++i)
    shift_in<CHUNK>(v, chunk.first <= i && i < chunk.last ? load_one(x, layout, row, chunk.offset + i) : (Real)0);
}

DEVICE void store_chunk(char* out, const Layout& layout, i64 row, const Chunk& chunk, const Real* v) {
  const i64 at = row * layout.row_stride + chunk.offset * layout.stride;
  if (moves_as_packets<Real>(out, at, layout, chunk)) {
    UNROLL for (int p = 0; p < CHUNK / Packet<Real>::COUNT; ++p) {
      Packet<Real> packet;
      UNROLL for (int i = 0; i < Packet<Real>::COUNT; ++i) packet.values[i] = v[p * Packet<Real>::COUNT + i];
      ((Packet<Real>*)(out + at))[p] = packet;
    }
  } else {
    UNROLL for (int i = 0; i < CHUNK; ++i)
      if (chunk.first <= i && i < chunk.last) element(out, layout, row, chunk.offset + i) = v[i];
  }
}

// `signs` has a bit per column from the multiple of 64 at or below g.start.
DEVICE void flip_chunk(const u8* signs, const Geometry& g, const Chunk& chunk, Real* v) {
  if (chunk.first >= chunk.last) return;
  const i64 bit = (g.start & 63) + chunk.offset + chunk.first;
  const int shift = (int)(bit & 7);
  unsigned bits = signs[bit >> 3];
  if (shift + chunk.last - chunk.first > 8) bits |= (unsigned)signs[(bit >> 3) + 1] << 8;
  bits = bits >> shift << chunk.first;
  UNROLL for (int i = 0; i < CHUNK; ++i) v[i] = bits >> i & 1 ? -v[i] : v[i];
}
