// The CPU kernels' tuning constants. None changes a matrix, though some change the order of sums.
//
// They were set while profiling the workloads of docs/benchmarks.md, on a Xeon with 32 KB of L1 and
// 1 MB of L2 for each core. Each says what it follows from.
#pragma once
#include <cstdint>

namespace fastjl {

constexpr std::int64_t cache_line_bytes = 64;

// Half of L1 and of L2, which leaves the other half to the input as it streams through.
constexpr std::int64_t strip_bytes = 16384;
constexpr std::int64_t l2_budget_bytes = 1 << 19;
// One cache line between a tile's strips keeps them off one cache set.
constexpr std::int64_t strip_gap_bytes = cache_line_bytes;
// A quarter of L2 for a panel of the full transform, which is held twice: in place and staged.
constexpr std::int64_t fwht_panel_bytes = 1 << 18;

// A run reads this many elements for each sum that it leaves, so that its piece is small beside
// the input. The limits keep a run worth a task, and short enough for Ctrl-C.
constexpr std::int64_t run_elements_per_sum = 64;
constexpr std::int64_t least_run_elements = 1 << 17, most_run_elements = 1 << 24;

// Pieces take a 64th of the input's numbers. Past this size rows go in turns, unless threads would then idle.
constexpr std::int64_t most_piece_bytes = 1 << 22, least_runs_per_thread = 32;

// Where a tile of fastjl.sketch is huge, its pieces stay small at the cost of longer runs.
constexpr std::int64_t least_sketch_run_tiles = 16;

// A tile that is shorter than this is over before the next could arrive from memory.
constexpr std::int64_t least_read_ahead_bytes = 4096;

// Beyond one strip, a Hadamard tile is this many times m, so that gathering stays a small part.
constexpr std::int64_t tile_length_per_kept_row = 4;
// Mixing lanes only for the kept rows pays from this many vectors for each, in a tile that fits a small L2.
constexpr std::int64_t least_vectors_per_late_row = 2, most_late_tile_bytes = 1 << 17;
// Where points are columns, a tile holds many of them, so it starts shorter: this squared.
constexpr std::int64_t least_tile_side_across = 16;
// Such points are read in lines of this length, if their work space is then at most this many L2 budgets.
// These two were set on an EPYC with 512 KB of L2 for each core.
constexpr std::int64_t long_line_bytes = 1024, most_l2_budgets_across = 4;

// The DCT's and DFT's choice of FFT length. Costs are rough counts of vector operations.
constexpr std::int64_t longest_fft = 1 << 14, most_tiles_per_panel = 8;
constexpr double fft_cost_per_level = 3, fft_cost_to_load = 6;           // per point
constexpr double gather_cost_per_tile = 10, gather_cost_per_panel = 20;  // per kept row
constexpr double jump_cost_bytes = 4096;  // a point costs one operation more if loaded in pieces this long
// Interleaved points share a panel if each has at most this many elements in it: an L2 budget of floats.
constexpr std::int64_t most_grouped_panel_elements = 1 << 17;

// How far ahead the loads that the hardware cannot predict are prefetched.
constexpr std::int64_t fourier_lines_ahead = 8, staged_rows_ahead = 4, most_prefetched_bytes = 2048;

// A block of a dense product: its sums then fit the L2 budget. The height is a multiple of a patch's.
constexpr std::int64_t product_block_width_bytes = 2048, product_block_height = 216;

// A sparse product stages this many columns at a time, and draws about this many entries: both fit L1.
constexpr std::int64_t sparse_chunk_columns = 256, drawn_chunk_entries = 512;
// A run of a sparse product, which is then short enough for Ctrl-C.
constexpr std::int64_t most_sparse_run_entries = 1 << 22;
// Entries that were drawn serve up to this many vectors of points.
constexpr std::int64_t most_packs_per_draw = 8;
// With more rows than this, a vector of sums for each row of a sparse matrix is far beyond L2.
constexpr std::int64_t most_sparse_rows_in_lanes = 1 << 15;

}  // namespace fastjl
