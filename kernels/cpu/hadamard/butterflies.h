// The unnormalised Walsh-Hadamard transform of one tile: z[k] = sum over j of (-1)^popcount(j & k) x[j].
//
// It has one butterfly stage for each bit of the index, and the stages may come in any order. A pass loads a few
// vectors, does several stages in registers, and stores them. From the lowest bits up, the stages are done
//
//   inside a SIMD vector and between neighbouring vectors, by neighbour_pass;
//   within a subtile, which fits L1, by finish_subtile;
//   between the subtiles of a tile, which fits L2, by join_subtiles.
//
// In scratch memory, subtiles lie `subtile_pitch` numbers apart.
#pragma once
#include "common/prefetch.h"

namespace fastjl::TARGET {

template <class T>
constexpr i64 subtile_length = subtile_bytes / sizeof(T);
template <class T>
constexpr i64 subtile_pitch = (subtile_bytes + subtile_gap_bytes) / sizeof(T);

template <class T>
constexpr i64 tile_storage(i64 length) {
  return length <= subtile_length<T> ? length : length / subtile_length<T> * subtile_pitch<T>;
}

// The stages inside each of `Count` vectors. All vectors take one stage before the next, to hide the latency of
// shuffles.
template <int Count, int Bit = 1, class V, int... I>
INLINE void lane_butterflies(V* v, std::integer_sequence<int, I...> all) {
  if constexpr (Bit < sizeof...(I)) {
    UNROLL
    for (int i = 0; i < Count; ++i) {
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

// The stages between `Radix` vectors, lane by lane. Given ones that the compiler can see, it emits plain additions.
template <int Radix, class V>
INLINE void butterflies(V* v, V ones = ones_for_sums<V>()) {
  UNROLL
  for (int half = 1; half < Radix; half *= 2) {
    UNROLL
    for (int i = 0; i < Radix; ++i) {
      if (i & half) continue;
      const V difference = v[i] - v[i + half];
      v[i] = v[i] * ones + v[i + half];
      v[i + half] = difference;
    }
  }
}

// Calls f with 2^stages as a compile-time constant.
template <int Most = radix_stages, class F>
INLINE void with_radix(int stages, const F& f) {
  if constexpr (Most == 0) f(std::integral_constant<int, 1>{});
  else if (stages == Most) f(std::integral_constant<int, 1 << Most>{});
  else with_radix<Most - 1>(stages, f);
}

// neighbour_pass completes transforms of this length, or of the whole subtile if that is shorter.
template <class T>
constexpr i64 neighbour_length = lanes<T> << radix_stages;

// The lowest stages: those inside a vector, if `DoesLaneStages`, and those between neighbouring vectors. read(i)
// returns input vector i, and write(i, v) takes the result.
template <class T, bool DoesLaneStages = true, class Read, class Write>
INLINE void neighbour_pass(i64 length, SubtilePrefetcher& prefetcher, const Read& read, const Write& write) {
  const int stages = min(radix_stages, log2_of(length / lanes<T>));
  with_radix(stages, [&](auto constant) __attribute__((always_inline)) {
    constexpr int radix = constant.value;
    for (i64 first = 0; first < length / lanes<T>; first += radix) {
      Vec<T> v[radix];
      constexpr int together = min(radix, 1 << (radix_stages - 2));
      UNROLL
      for (int i = 0; i < radix; i += together) {
        UNROLL
        for (int j = i; j < i + together; ++j) {
          v[j] = read(first + j);
          if (j * vector_bytes % (128 * prefetcher.streams) == 0) prefetcher.step<64>();
        }
        if constexpr (DoesLaneStages) lane_butterflies<together>(v + i, Lanes<Vec<T>>{});
      }
      butterflies<radix>(v);
      UNROLL
      for (int i = 0; i < radix; ++i) write(first + i, v[i]);
    }
  });
}

template <class T>
struct Rows {
  T* data;
  i64 stride;
};

// How many of the `left` remaining stages the next pass does. It avoids leaving a single stage for the last pass, which
// would be too little work for its loads and stores.
constexpr int stages_in_pass(int left) { return left == radix_stages + 1 ? radix_stages - 1 : min(radix_stages, left); }

// Views the data as 2^stages rows of `width` numbers, and transforms down the columns. The lowest `done` stages are
// finished, and this pass does the next log2(Radix).
template <int Radix, class T, class AnyPrefetcher>
INLINE void column_pass(Rows<T> from, Rows<T> to, int stages, int done, i64 width, AnyPrefetcher& prefetcher) {
  for (i64 group = 0; group < i64(1) << stages; group += i64(Radix) << done)
    for (i64 row = group; row < group + (i64(1) << done); ++row)
      for (i64 column = 0; column < width; column += lanes<T>) {
        const T* in = from.data + row * from.stride + column;
        T* out = to.data + row * to.stride + column;
        Vec<T> v[Radix];
        UNROLL
        for (int i = 0; i < Radix; ++i) {
          v[i] = load(in + i * (from.stride << done));
          if (i % 2 == 0) v[i] = in_order(v[i]);  // without this, GCC loads both inputs of a butterfly twice
        }
        prefetcher.template step<max(64, Radix * vector_bytes / 4)>();
        butterflies<Radix>(v);
        UNROLL
        for (int i = 0; i < Radix; ++i) store(out + i * (to.stride << done), v[i]);
      }
}

// All the passes down the columns of 2^stages rows of `width` numbers. The first reads `from`, the last writes `to`,
// and `work` holds the intermediate results.
template <class T, class AnyPrefetcher>
INLINE void column_passes(Rows<T> from, Rows<T> work, Rows<T> to, int stages, i64 width, AnyPrefetcher& prefetcher) {
  for (int done = 0; done < stages;) {
    const int now = stages_in_pass(stages - done);
    with_radix(now, [&](auto radix) __attribute__((always_inline)) {
      column_pass<radix.value>(done ? work : from, done + now < stages ? work : to, stages, done, width, prefetcher);
    });
    done += now;
  }
}

// The remaining stages of a full subtile that holds finished transforms of `Width` numbers. All strides are
// compile-time constants, which become offsets in the load instructions.
template <i64 Width, class T, class AnyPrefetcher>
INLINE void finish_whole_subtile(T* work, T* to, AnyPrefetcher& prefetcher) {
  constexpr int left = log2_of(subtile_length<T> / Width), now = stages_in_pass(left);
  column_pass<1 << now, T>({work, Width}, {now < left ? work : to, Width}, left, 0, Width, prefetcher);
  if constexpr (now < left) finish_whole_subtile<(Width << now)>(work, to, prefetcher);
}

// The stages of a subtile that follow neighbour_pass. `length` is a number, or a constant from with_subtile_length.
template <class T, class Length>
INLINE void finish_subtile(Length length, T* work, T* to, SubtilePrefetcher& prefetcher) {
  constexpr i64 width = neighbour_length<T>;
  if constexpr (!std::is_integral_v<Length>) finish_whole_subtile<width>(work, to, prefetcher);
  else if (length > width)
    column_passes<T>({work, width}, {work, width}, {to, width}, log2_of(length / width), width, prefetcher);
}

// Calls f(length). For a full subtile the length is a compile-time constant.
template <class T, class F>
INLINE void with_subtile_length(i64 length, const F& f) {
  if (length == subtile_length<T>) f(std::integral_constant<i64, subtile_length<T>>{});
  else f(length);
}

// Transforms one subtile of at most subtile_length numbers. It reads through `read`, works in `work` and writes `to`.
template <class T, bool DoesLaneStages = true, class Read>
INLINE void transform_subtile(i64 subtile, const Read& read, T* work, T* to, SubtilePrefetcher& shared_prefetcher) {
  SubtilePrefetcher prefetcher = shared_prefetcher;  // a local copy stays in registers
  with_subtile_length<T>(subtile, [&](auto length) __attribute__((always_inline)) {
    T* const first_target = length <= neighbour_length<T> ? to : work;
    const auto write = [=](i64 i, Vec<T> v) { store(first_target + i * lanes<T>, v); };
    neighbour_pass<T, DoesLaneStages>(length, prefetcher, read, write);
    finish_subtile(length, work, to, prefetcher);
  });
  shared_prefetcher = prefetcher;
}

// column_passes for sizes known only at run time.
template <class T>
__attribute__((noinline)) void transform_lines(Rows<T> from, Rows<T> work, Rows<T> to, int stages, i64 width) {
  NoPrefetcher none;
  column_passes(from, work, to, stages, width, none);
}

// The same for a tile with so few subtiles that one pass joins them, in place and with constant strides.
template <class T>
__attribute__((noinline)) void join_few_subtiles(T* tile, int stages) {
  NoPrefetcher none;
  const Rows<T> subtiles{tile, subtile_pitch<T>};
  with_radix(stages, [&](auto radix) __attribute__((always_inline)) {
    column_pass<radix.value>(subtiles, subtiles, log2_of(radix.value), 0, subtile_length<T>, none);
  });
}

// The stages between the subtiles of a tile. The results go to `to`, whose rows are subtiles.
template <class T>
INLINE void join_subtiles(T* tile, i64 length, Rows<T> to) {
  const Rows<T> subtiles{tile, subtile_pitch<T>};
  if (length <= subtile_length<T>) return;
  const int stages = log2_of(length / subtile_length<T>);
  if (to.data == tile && stages <= radix_stages) join_few_subtiles(tile, stages);
  else transform_lines(subtiles, subtiles, to, stages, subtile_length<T>);
}

}  // namespace fastjl::TARGET
