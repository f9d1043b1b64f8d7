// What the bindings and the per-instruction-set kernels share. Plain data only: an inline
// function here could be linked in its AVX-512 form and run on a CPU without it.
#pragma once
#include <cstddef>
#include <cstdint>

#include "common/tuning.h"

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

// count[0] x count[1] matrices, of which `matrix` is the first. Strides are in bytes.
struct Stack {
  Matrix matrix;
  i64 count[2], stride[2];
};

// An array that holds the operator's columns from `start` up to `stop`.
struct Part {
  Matrix array;
  i64 start, stop;
};

// Arrays with the same rows, in the order of their columns. Columns that none holds are zero.
struct Parts {
  const Part* list;
  i64 count, rows;
};

// The tables of the sampled Hadamard transform. The accumulators of the kept rows, `sums`, are processed one SIMD
// vector at a time.
struct HadamardTables {
  const i64* rows;            // the kept rows of H, in the order of the outputs
  const std::int32_t* bases;  // per vector of sums: the tile position that its `positions` count from
  const u64* tile_signs;      // for each bit b of a tile's number: bit b of (row / L) of every sum, packed
  i64 sign_words;             // the length of each such packed list
  // Null unless the butterfly stages inside a vector are deferred. Then two numbers per sum: the position of its vector
  // in the tile, and the offset of its row in `lane_matrix`.
  const std::int32_t* deferred_lanes;
};

// The tables of the sampled DCT and DFT. fourier/sampled.h explains the terms. The void pointers hold complex numbers
// in the plan's precision.
struct FourierTables {
  i64 subsequences;             // Q, per block
  i64 panel_tiles;              // tiles that are loaded together, as one step
  const std::int32_t* mirrors;  // per sum: where bin -k sits in a transformed tile
  const u64* turns;             // per sum: the twiddle's angle per subsequence, in turns, with 128 bits
  const void* roots;            // the L roots of unity
  const void* tile_twiddles;    // per sum and tile of a panel: the factors on bins k and -k
  const void* lane_twiddles;    // per sum and lane
};

// How any fused transform walks through its input. The operator's columns form blocks, each with its own outputs. A
// block is read in steps, and each step adds to the block's `sums`.
struct Steps {
  double scale;  // on every output

  // Which of the operator's columns this call covers.
  i64 start, stop;          // the input array holds the columns [start, stop)
  i64 first_block, blocks;  // the blocks that overlap those columns

  // A block's outputs.
  i64 outputs;                // real numbers in the result: 2 m for the DFT
  i64 sums;                   // accumulators, including any padding
  const std::int32_t* order;  // output i is sum order[i]; null for the identity

  // A block's steps: tiles, or panels for DCT and DFT.
  i64 first_step, last_step;  // the steps [first_step, last_step) overlap the input
  i64 step_elements;          // columns per step
  i64 split_steps;            // steps per split, which is one thread's task
};

// y = scale * R U D x on each block: D flips signs, U is the transform, and R keeps m of its rows.
struct Sampling : Steps {
  Basis basis;
  i64 size;  // columns per block
  // L: the length of the short transforms that are actually computed.
  i64 length;
  const std::uint8_t* signs;  // bit (column - origin) is set for -1; 8 spare bytes follow
  i64 origin;                 // the multiple of 64 at or below `start`

  // The sums are sorted by their position in a tile, and padded to whole SIMD vectors.
  i64 m;                          // kept rows
  i64 padded_m;                   // the same, including the padding
  const std::int32_t* positions;  // per sum: where it sits in a transformed tile

  HadamardTables hadamard;  // only the basis's own is filled in
  FourierTables fourier;
};

// fastjl.sketch, which has one block, and a tile in each step. sketch/tile.h has the formula, and
// fastjl/backends/common/sketch_table.py the layout of the tables.
struct Sketch : Steps {
  i64 height, width;             // a tile's rows (32, 64 or 128) and lanes (a power of two from 16)
  const std::int32_t* sources;   // lane l of row a comes from place sources[a] ^ l of the input's tile
  const std::uint32_t* records;  // each tile's random bits, from `first_step` on: two sets of signs, then shifts
  i64 record_words;
  int shift_bytes;
  const std::int32_t* members;  // shape (depth, outputs): the sums that are added to make each output
  i64 depth;                    // 0 if the sums are the outputs
};

// Names one counter-based random stream. See docs/reproducibility.md.
struct Stream {
  u64 key[2], label, substream;
};

// A matrix with `width` entries in every column.
struct Sparse {
  i64 rows, columns, width;
  const std::int32_t* indices;  // null for fastjl.sparse_sign, whose entries are then drawn as they are needed
  const void* values;
  Stream stream{};       // to draw them from
  i64 first_column = 0;  // where these columns begin in the whole random matrix
};

// Pads `inputs` numbers with zeros to `size`, permutes them within windows, and flips signs.
struct Shuffle {
  i64 inputs, size, window;      // the last two are powers of two
  const std::uint16_t* sources;  // per output: where it comes from, within its window
  const std::uint8_t* signs;     // a bit per output, set for -1
};

// fastjl.rotation. rotation/rotation.h has the formula.
struct Rotation {
  i64 n, window, transforms;
  const std::uint8_t* signs;  // a bit for each number of each transform's window, set for -1
};

// fastjl.random_hadamard. rotation/random_hadamard.h has the formula.
constexpr i64 most_combined_blocks = 12;
struct RandomHadamard {
  i64 order, block;
  const std::uint8_t* signs;  // a bit for each number, set for -1
  const void* factors[2];     // the columns of F, and for the adjoint its rows
  i64 factor_pitch;           // their length with padding: a multiple of `most_combined_blocks`
};

// Points as the rows of a CSR matrix. The three arrays are single rows, and their contents have not been checked.
struct SparseRows {
  i64 rows, columns;
  Matrix starts, indices, values;
};

// A stream, of which some blocks may be stored.
struct Draws {
  Stream stream;
  const u64* words;  // from `first_block` on, or null
  u64 first_block;
};

// Matrices whose columns can each be made alone. sparse/columns.h explains how.
struct SingleColumns {
  i64 m, first_column;  // the input's column 0 is that column of the matrix
  double scale;
  Draws draws;
};

struct SketchColumns : SingleColumns {  // as in `Sketch`
  i64 height, width;
  const std::int32_t* sources;
  i64 record_words;
  int shift_bytes;
  const std::int32_t* members;
  i64 depth;
};

struct SignColumns : SingleColumns {
  i64 width;
};

struct HadamardColumns : SingleColumns {
  const std::uint8_t* byte_tables;  // shape (places, 256, pitch): packed signs, for each byte of a column's number
  i64 places, pitch;                // `pitch` is a multiple of 32
};

struct StoredColumns : SingleColumns {
  const void* entries;
};

// The entry points for one instruction set and one precision.
struct Kernels {
  int lanes, pick_vectors;
  bool prefers_deferred_stages;  // see HadamardTables
  void (*sample)(const Sampling&, const Matrix& x, const Matrix& out);
  void (*sample_adjoint)(const Sampling&, const Matrix& y, const Matrix& out);
  void (*sample_parts)(const Sampling&, const Parts& x, const Matrix& out);  // one Hadamard block only
  void (*sketch)(const Sketch&, const Matrix& x, const Matrix& out);
  void (*sketch_adjoint)(const Sketch&, const Matrix& y, const Matrix& out);
  void (*sketch_parts)(const Sketch&, const Parts& x, const Matrix& out);
  void (*fwht)(const Matrix& x, const Matrix& out, double scale);
  void (*shuffled_fwht)(const Shuffle&, const Matrix& x, const Matrix& out, double scale);
  void (*shuffled_sample)(const Shuffle&, const Sampling&, const Matrix& x, const Matrix& out, double scale);
  void (*rotate)(const Rotation&, const Matrix& x, const Matrix& out);
  void (*rotate_adjoint)(const Rotation&, const Matrix& y, const Matrix& out);
  void (*random_hadamard)(const RandomHadamard&, const Matrix& x, const Matrix& out);
  void (*random_hadamard_adjoint)(const RandomHadamard&, const Matrix& y, const Matrix& out);
  void (*copy)(const Matrix& x, const Matrix& out);
  void (*matmul)(const Matrix& x, const Matrix& b, const Matrix& out);
  void (*multiply_stacks)(const Stack& a, const Stack& b, const Stack& out, double scale, bool adds);
  void (*scatter)(const Sparse&, const Matrix& x, const Matrix& out);
  void (*gather)(const Sparse&, const Matrix& y, const Matrix& out);
  void (*sketch_columns)(const SketchColumns&, const SparseRows& x, const Matrix& out);
  void (*sign_columns)(const SignColumns&, const SparseRows& x, const Matrix& out);
  void (*hadamard_columns)(const HadamardColumns&, const SparseRows& x, const Matrix& out);
  void (*stored_columns)(const StoredColumns&, const SparseRows& x, const Matrix& out);
  void (*dense_gradient)(const Matrix& M, const void* x, const void* b, double* out);
  void (*sparse_gradient)(const SparseRows& M, const void* x, const void* b, double* out);
  void (*half_sparse_gram)(const SparseRows& M, double* out);
  void (*normals)(const Stream&, u64 first, double scale, const Matrix& out);
};

struct Target {
  Kernels f32, f64;
  void (*philox_blocks)(const Stream&, const u64* blocks, i64 count, u64* words);
  void (*philox_range)(const Stream&, u64 first_block, i64 count, u64* words);
  double (*read_all)(const Matrix&);
};

namespace baseline {
extern const Target target;
}
namespace avx2 {
extern const Target target;
}
namespace avx512 {
extern const Target target;
}

}  // namespace fastjl
