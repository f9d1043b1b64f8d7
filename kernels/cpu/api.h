// What the bindings and the per-instruction-set kernels share. Plain data only: an inline
// function here could be linked in its AVX-512 form and run on a CPU without it.
#pragma once
#include <cstddef>
#include <cstdint>

namespace fastjl {

using i64 = std::int64_t;
using u64 = std::uint64_t;

enum class Kind { f32, f64, f16, bf16, boolean, i8, u8, i16, u16, i32, u32, i64, u64 };
enum class Basis { hadamard, dct, dft };

// A strided view of real numbers. Strides are in bytes.
struct Matrix {
  char* data;
  i64 rows, columns, row_stride, column_stride;
  Kind kind;
  int item_size;
  bool swapped;
};

// A Hadamard tile is made of strips that fit L1. The gap keeps them off one cache set.
constexpr i64 strip_bytes = 16384;
constexpr i64 strip_gap_bytes = 64;

// Signs, a transform of each block of `size` columns, and m kept outputs per block.
// A block is worked through in steps: tiles for Hadamard, panels for DCT and DFT.
struct Sampling {
  Basis basis;
  i64 size, start, stop;      // block length; the columns that the input holds
  i64 first_block, blocks;
  const std::uint8_t* signs;  // bit (column - origin) is set for -1; 8 spare bytes follow
  i64 origin;
  double scale;
  i64 m, padded_m;            // kept rows; the same with the lanes that stay empty
  i64 outputs, sums;          // real numbers per block: in the result, and while summing
  const std::int32_t* order;  // output i is sum order[i]; null for the identity
  i64 first_step, last_step, step_elements, segment_steps;
  i64 length;                 // L, the length of the transforms actually computed
  const std::int32_t* positions;  // where each kept output sits in a transformed tile

  // Hadamard: each vector of positions counts from its own base, and plane b packs bit b of
  // (row / L) for every sum.
  const i64* rows;
  const std::int32_t* bases;
  const u64* planes;
  i64 plane_words;

  // DCT and DFT: see fourier.h. The void pointers hold the plan's precision.
  i64 subsequences, panel_tiles;
  const std::int32_t* mirrors;
  const u64* turns;  // each row's angle per subsequence, a 128-bit fraction of a turn
  const void *roots, *tile_twiddles, *lane_twiddles;
};

// A matrix with `width` entries in every column.
struct Sparse {
  i64 rows, columns, width;
  const std::int32_t* indices;
  const void* values;
};

struct Stream {
  u64 key[2], label, part;
};

struct Kernels {
  int lanes, pick_vectors;
  void (*sample)(const Sampling&, const Matrix& x, const Matrix& out);
  void (*sample_adjoint)(const Sampling&, const Matrix& y, const Matrix& out);
  void (*fwht)(const Matrix& x, const Matrix& out, double scale);
  void (*matmul)(const Matrix& x, const Matrix& b, const Matrix& out);
  void (*scatter)(const Sparse&, const Matrix& x, const Matrix& out);
  void (*gather)(const Sparse&, const Matrix& y, const Matrix& out);
  void (*normals)(const Stream&, u64 first, double scale, const Matrix& out);
};

struct Target {
  Kernels f32, f64;
  void (*philox_blocks)(const Stream&, const u64* blocks, i64 count, u64* words);
  double (*read_all)(const Matrix&);
};

namespace baseline { extern const Target target; }
namespace avx2 { extern const Target target; }
namespace avx512 { extern const Target target; }

}  // namespace fastjl
