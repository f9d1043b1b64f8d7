// The CPU kernels' tuning constants. None changes a matrix, though some change the order of sums.
//
// They were set while profiling the workloads of docs/evidence/benchmarks.md, on a Xeon with 32 KB of L1 and
// 1 MB of L2 for each core. Each says what it follows from.
#pragma once
#include <cstdint>

namespace fastjl {

constexpr std::int64_t cache_line_bytes = 64;

// Half of L1 and of L2, which leaves the other half to the input as it streams through.
constexpr std::int64_t subtile_bytes = 16384;
constexpr std::int64_t l2_budget_bytes = 1 << 19;
// A gap of one cache line between a tile's subtiles keeps them from mapping to the same cache sets.
constexpr std::int64_t subtile_gap_bytes = cache_line_bytes;
// A quarter of L2 for a panel of the full transform, which is held twice: in place and staged.
constexpr std::int64_t fwht_panel_bytes = 1 << 18;

// A split reads this many elements for each partial sum that it writes, so that writing them costs little. The limits
// keep a split long enough to be worth a task, and short enough for Ctrl-C to be noticed.
constexpr std::int64_t split_elements_per_sum = 64;
constexpr std::int64_t least_split_elements = 1 << 17, most_split_elements = 1 << 24;

// Partial sums take a 64th of the input's size. Beyond this many bytes of them, rows are processed in several rounds,
// unless that would leave threads idle.
constexpr std::int64_t most_partial_sum_bytes = 1 << 22, least_splits_per_thread = 32;

// A split of fastjl.sketch has at least this many tiles, so that its partial sums stay small even if tiles are huge.
constexpr std::int64_t least_sketch_split_tiles = 16;

// A Hadamard tile of more than one subtile has this many numbers per kept row, so that gathering them costs little.
constexpr std::int64_t tile_length_per_kept_row = 4;
// Deferring the stages inside a vector pays if a tile has this many vectors per kept row, and still fits a small L2.
constexpr std::int64_t least_vectors_per_deferred_row = 2, most_deferred_tile_bytes = 1 << 17;
// A tile of interleaved points holds many points, so it has fewer columns: at least the square of this.
constexpr std::int64_t least_tile_side_interleaved = 16;
// Interleaved points are read in contiguous lines of this length, if their work space then stays within this many L2
// budgets. These two were set on an EPYC with 512 KB of L2 for each core.
constexpr std::int64_t long_line_bytes = 1024, most_l2_budgets_interleaved = 4;
// fastjl.sketch prefetches its sums, so it gains from longer lines even where a thread's sums far exceed L2.
constexpr std::int64_t sketch_line_bytes = 2048, most_interleaved_sum_bytes = 1 << 25;
// Beyond either size, its lines are prefetched in the order of their use, and not in that of memory.
constexpr std::int64_t most_streamed_line_bytes = 128, most_streamed_tile_bytes = 1 << 21;

// A copy takes this many rows at a time, so that a transposing one reads and writes whole cache lines while they last.
constexpr std::int64_t most_copied_rows = 64;

// The DCT's and DFT's choice of FFT length. Costs are rough counts of vector operations.
constexpr std::int64_t longest_fft = 1 << 14, most_tiles_per_panel = 8;
constexpr double fft_cost_per_stage = 3, fft_cost_to_load = 6;           // per point
constexpr double gather_cost_per_tile = 10, gather_cost_per_panel = 20;  // per kept row
constexpr double jump_cost_bytes = 4096;  // loading stretches of this length costs one more operation per point
// An FFT that reads its tile straight from the input skips over the other tiles' numbers. With several tiles, that
// beats copying them all in order only if the FFT's length is at least this many times their number.
constexpr std::int64_t least_direct_fft_length_per_tile = 256;
// Interleaved points share a panel if each has at most this many elements in it: an L2 budget of floats.
constexpr std::int64_t most_grouped_panel_elements = 1 << 17;

// How far ahead the loads that the hardware cannot predict are prefetched.
constexpr std::int64_t fourier_lines_ahead = 8, staged_rows_ahead = 4, most_prefetched_bytes = 2048;

// The size of a block of a dense product's result, chosen to fit the L2 budget. The height is a multiple of a
// microtile's.
constexpr std::int64_t product_block_width_bytes = 2048, product_block_height = 216;
// A panel of this many rows of the matrix leaves room in L1 for the points.
constexpr std::int64_t block_depth = 96;
// Up to this many points, a dense product is faster without packing its matrix.
constexpr std::int64_t most_unpacked_points = 4;

// A sparse product stages this many columns at a time, and draws about this many entries: both fit L1.
constexpr std::int64_t sparse_chunk_columns = 256, drawn_chunk_entries = 512;
// The most matrix entries in a split of a sparse product, which keeps it short enough for Ctrl-C.
constexpr std::int64_t most_sparse_split_entries = 1 << 22;
// Random entries, once generated, are applied to up to this many vectors of points.
constexpr std::int64_t most_packs_per_draw = 8;
// A sparse matrix with more rows than this takes fewer points at once: a whole vector of sums per row would far exceed
// L2.
constexpr std::int64_t most_sparse_rows_in_lanes = 1 << 15;
// A longer rotation would not fit L2, so all threads share each point.
constexpr std::int64_t longest_window_in_cache = 1 << 16;
// Interleaved points are rotated in groups of at most this many numbers.
constexpr std::int64_t most_grouped_rotation_elements = 1 << 19;

// A least-squares gradient has at most this many partial sums, which is plenty for any number of threads.
constexpr std::int64_t most_gradient_splits = 256;

// Sparse input is read this many entries at a time.
constexpr std::int64_t most_batched_entries = 64;
// A running sum takes about this many terms before it is added to a total, which bounds the rounding error.
constexpr std::int64_t terms_per_sum = 256;
// A sparse row with more steps than this is divided among threads.
constexpr std::int64_t steps_per_sparse_split = 16;
// Up to this size, looking up random words for sparse input is faster than computing them.
constexpr std::int64_t most_stored_draw_bytes = 1 << 22;

}  // namespace fastjl
