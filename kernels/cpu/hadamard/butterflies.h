// The unnormalised Walsh-Hadamard transform of one cache-sized tile.
#pragma once
#include "common/prefetch.h"

namespace fastjl::TARGET {

template <class T>
constexpr i64 strip_length = strip_bytes / sizeof(T);
template <class T>
constexpr i64 strip_pitch = (strip_bytes + strip_gap_bytes) / sizeof(T);

template <class T>
constexpr i64 tile_storage(i64 length) {
  return length <= strip_length<T> ? length : length / strip_length<T> * strip_pitch<T>;
}

// The levels within each of `Count` vectors, a level at a time so that their latencies overlap.
template <int Count, int Bit = 1, class V, int... I>
INLINE void lane_butterflies(V* v, std::integer_sequence<int, I...> all) {
  if constexpr (Bit < sizeof...(I)) {
  UNROLL for (int i = 0; i < Count; ++i) {
      v[i] = in_order(v[i] * V{(I & Bit ? -1.0f : 1.0f)...} + xor_lanes<Bit>(v[i], all));
    }
    lane_butterflies<Count, 2 * Bit>(v, all);
  }
}

// The Hadamard matrix of as many rows as a vector has lanes.
template <class T>
struct LaneMatrix {
  alignas(64) T entries[lanes<T> * lanes<T>] = {};
  constexpr LaneMatrix() {
    for (int i = 0; i < lanes<T> * lanes<T>; ++i) entries[i] = __builtin_parity(i / lanes<T> & i % lanes<T>) ? -1 : 1;
  }
};
template <class T>
constexpr LaneMatrix<T> lane_matrix{};

// Measured: AVX-512 picks kept rows too cheaply to gain, and four lanes have too few levels to save.
template <class T>
constexpr bool prefers_late_lanes = vector_bytes == 32 && lanes<T> == 8;

// Ones, to multiply by. With AVX2 they are hidden from the compiler, which then makes each sum a fused
// multiply-add. That gives the same bits, and many CPUs run it on other units than the difference.
template <class V>
INLINE V ones_for_sums() {
  V ones = V{} + 1;
  if constexpr (vector_bytes == 32 && std::is_floating_point_v<std::decay_t<decltype(ones[0])>>) asm("" : "+x"(ones));
  return ones;
}

template <int Radix, class V>
INLINE void butterflies(V* v) {
  const V ones = ones_for_sums<V>();
  UNROLL for (int half = 1; half < Radix; half *= 2) {
    UNROLL for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const V difference = v[i] - v[i + half];
      v[i] = v[i] * ones + v[i + half];
      v[i + half] = difference;
    }
  }
}

// Calls f with 2^levels as a compile-time constant.
template <int Most = radix_levels, class F>
INLINE void with_radix(int levels, const F& f) {
  if constexpr (Most == 0) f(std::integral_constant<int, 1>{});
  else if (levels == Most) f(std::integral_constant<int, 1 << Most>{});
  else with_radix<Most - 1>(levels, f);
}

// The length of the transforms that neighbour_pass finishes, unless the strip is shorter.
template <class T>
constexpr i64 neighbour_length = lanes<T> << radix_levels;

// The lowest levels: within vectors, if `MixesLanes`, and among neighbouring ones. `read(i)` gives
// vector i, or in a whole strip `read(i, a, b)` may set two at once. `write(i, v)` takes it.
template <class T, bool MixesLanes = true, class Read, class Write>
INLINE void neighbour_pass(i64 length, StripAhead& ahead, const Read& read, const Write& write) {
  const int levels = min(radix_levels, log2_of(length / lanes<T>));
  with_radix(levels, [&](auto constant) __attribute__((always_inline)) {
    constexpr int radix = constant.value;
    for (i64 first = 0; first < length / lanes<T>; first += radix) {
      Vec<T> v[radix];
      constexpr int together = min(radix, 1 << (radix_levels - 2));
      UNROLL for (int i = 0; i < radix; i += together) {
        UNROLL for (int j = i; j < i + together; ++j) {
          if constexpr (std::is_invocable_v<Read, i64>) v[j] = read(first + j);
          else if (j % 2 == 0) read(first + j, v[j], v[(j + 1) % radix]);
          if (j * vector_bytes % (128 * ahead.streams) == 0) ahead.step<64>();
        }
        if constexpr (MixesLanes) lane_butterflies<together>(v + i, Lanes<Vec<T>>{});
      }
      butterflies<radix>(v);
      UNROLL for (int i = 0; i < radix; ++i) write(first + i, v[i]);
    }
  });
}

template <class T>
struct Rows {
  T* data;
  i64 stride;
};

// How many of the `left` levels the next pass does. A last pass of one would do too little for its loads and stores.
constexpr int levels_in_pass(int left) { return left == radix_levels + 1 ? radix_levels - 1 : min(radix_levels, left); }

// One pass down the columns of 2^levels rows of `width` numbers, whose lowest `done` levels are finished.
template <int Radix, class T, class Ahead>
INLINE void column_pass(Rows<T> from, Rows<T> to, int levels, int done, i64 width, Ahead& ahead) {
  for (i64 group = 0; group < i64(1) << levels; group += i64(Radix) << done)
    for (i64 row = group; row < group + (i64(1) << done); ++row)
      for (i64 column = 0; column < width; column += lanes<T>) {
        const T* in = from.data + row * from.stride + column;
        T* out = to.data + row * to.stride + column;
        Vec<T> v[Radix];
        UNROLL for (int i = 0; i < Radix; ++i) {
          v[i] = load(in + i * (from.stride << done));
          if (i % 2 == 0) v[i] = in_order(v[i]);  // or both of a pair are loaded twice
        }
        ahead.template step<max(64, Radix * vector_bytes / 4)>();
        butterflies<Radix>(v);
        UNROLL for (int i = 0; i < Radix; ++i) store(out + i * (to.stride << done), v[i]);
      }
}

// Transforms down the columns of 2^levels rows of `width` numbers. The first pass reads
// `from`, the last writes `to`, and `work` holds what lies between.
template <class T, class Ahead>
INLINE void column_passes(Rows<T> from, Rows<T> work, Rows<T> to, int levels, i64 width, Ahead& ahead) {
  for (int done = 0; done < levels;) {
    const int now = levels_in_pass(levels - done);
    with_radix(now, [&](auto radix) __attribute__((always_inline)) {
      column_pass<radix.value>(done ? work : from, done + now < levels ? work : to, levels, done, width, ahead);
    });
    done += now;
  }
}

// The levels of a whole strip that join its finished transforms of `Width` numbers. Every stride is a
// constant, and so folds into the addresses.
template <i64 Width, class T, class Ahead>
INLINE void finish_whole_strip(T* work, T* to, Ahead& ahead) {
  constexpr int left = log2_of(strip_length<T> / Width), now = levels_in_pass(left);
  column_pass<1 << now, T>({work, Width}, {now < left ? work : to, Width}, left, 0, Width, ahead);
  if constexpr (now < left) finish_whole_strip<(Width << now)>(work, to, ahead);
}

// All levels of a strip that neighbour_pass leaves out. `length` is as from with_strip_length.
template <class T, class Length>
INLINE void finish_strip(Length length, T* work, T* to, StripAhead& ahead) {
  constexpr i64 width = neighbour_length<T>;
  if constexpr (!std::is_integral_v<Length>) finish_whole_strip<width>(work, to, ahead);
  else if (length > width) column_passes<T>({work, width}, {work, width}, {to, width}, log2_of(length / width), width, ahead);
}

// Calls f(length), with a constant for whole strips so that their strides fold into addresses.
template <class T, class F>
INLINE void with_strip_length(i64 length, const F& f) {
  if (length == strip_length<T>) f(std::integral_constant<i64, strip_length<T>>{});
  else f(length);
}

// Transforms one strip of at most strip_length numbers, from `read`, through `work`, into `to`.
template <class T, bool MixesLanes = true, class Read>
INLINE void transform_strip(i64 strip, const Read& read, T* work, T* to, StripAhead& shared_ahead) {
  StripAhead ahead = shared_ahead;  // a local copy stays in registers
  with_strip_length<T>(strip, [&](auto length) __attribute__((always_inline)) {
    T* const first_target = length <= neighbour_length<T> ? to : work;
    const auto write = [=](i64 i, Vec<T> v) { store(first_target + i * lanes<T>, v); };
    neighbour_pass<T, MixesLanes>(length, ahead, read, write);
    finish_strip(length, work, to, ahead);
  });
  shared_ahead = ahead;
}

// column_passes for sizes known only at run time.
template <class T>
__attribute__((noinline)) void transform_lines(Rows<T> from, Rows<T> work, Rows<T> to, int levels, i64 width) {
  NoReadAhead none;
  column_passes(from, work, to, levels, width, none);
}

// The same for strips that one pass joins in place, again with constant strides.
template <class T>
__attribute__((noinline)) void join_few_strips(T* tile, int levels) {
  NoReadAhead none;
  const Rows<T> strips{tile, strip_pitch<T>};
  with_radix(levels, [&](auto radix) __attribute__((always_inline)) {
    column_pass<radix.value>(strips, strips, log2_of(radix.value), 0, strip_length<T>, none);
  });
}

// The levels that join the strips of a tile.
template <class T>
INLINE void join_strips(T* tile, i64 length, Rows<T> to) {
  const Rows<T> strips{tile, strip_pitch<T>};
  if (length <= strip_length<T>) return;
  const int levels = log2_of(length / strip_length<T>);
  if (to.data == tile && levels <= radix_levels) join_few_strips(tile, levels);
  else transform_lines(strips, strips, to, levels, strip_length<T>);
}

}  // namespace fastjl::TARGET
