// How the fused kernels divide their work among thread blocks. It is the scheme known as Stream-K.
//
// A tile covers some columns of a *group* of rows, which is usually one row. Along a row, a *segment* is the tiles that
// add to the same outputs: one block of the operator, or a single tile that holds several short blocks. One segment of
// one group is a *reduction*. Tiles are numbered group by group, and each thread block takes an equal range of them,
// wherever the reductions begin and end:
//
//   tiles          | 0  1  2  3  4  5 | 6  7  8  9 10 11 |     two reductions
//   thread blocks  | 0  0  0  0  1  1   1  1  2  2  2  2 |     three ranges
//
// The tiles of one reduction within one range are a *split*. A split that is the whole reduction writes its outputs
// directly. Any other writes partial sums, which common/add_partial_sums.cu then adds.
#include "common/basics.cuh"

// These structs mirror fastjl/backends/cuda/common/plan.py, which describes each field.
struct Tiling {
  i64 rows, columns, first_column, tiles, steps, first_step, row_bits, segment_length;
  i64 column_bits, row_shift, column_shift, stage_mask, first_tile, tile_mask;
};

struct Partition {
  i64 blocks, granularity, least, longer, reductions, team;
};

struct Outputs {
  i64 per_row, first, per_segment, total, reciprocal;
};

struct Strides {
  i64 row, column, per_load, is_regular;
};

struct Plan {
  Tiling tiling;
  Partition partition;
  Outputs outputs;
  Strides long_array, short_array;  // of the array with n columns, and of the one with m
};

// The number of that thread block's first tile.
DEVICE u32 range_start(const Partition& partition, u32 block) {
  return (block * (u32)partition.least + min(block, (u32)partition.longer)) * (u32)partition.granularity;
}

// A tile's number, divided into its group and its position along the row.
struct Cursor {
  u32 group, tile;

  DEVICE Cursor(const Tiling& tiling, u32 position)
      : group(position / (u32)tiling.tiles), tile(position - group * (u32)tiling.tiles) {}

  DEVICE void advance(const Tiling& tiling) {
    if (++tile == (u32)tiling.tiles) tile = 0, ++group;
  }
};

struct Reduction {
  u32 group, segment, first_tile, end_tile;

  DEVICE Reduction(const Tiling& tiling, u32 group, u32 segment) : group(group), segment(segment) {
    const u32 end = (segment + 1) * (u32)tiling.steps - (u32)tiling.first_step;
    first_tile = segment ? end - (u32)tiling.steps : 0;
    end_tile = min(end, (u32)tiling.tiles);
  }

  DEVICE Reduction(const Tiling& tiling, Cursor at)
      : Reduction(tiling, at.group, (at.tile + (u32)tiling.first_step) / (u32)tiling.steps) {}
};

// How many rows that group has. The last group may be short.
DEVICE u32 rows_in(const Tiling& tiling, u32 group) {
  return min(tiling.rows - ((i64)group << tiling.row_bits), (i64)1 << tiling.row_bits);
}

// Where a reduction's outputs lie in memory. They are numbered row by row, with `per_row` in each.
struct OutputView {
  char* corner;
  i64 row_stride, stride;
  u32 rows, first, count;

  // In the array with m columns. If a tile holds several short blocks, only outputs [first, first + count) of each row
  // may exist there.
  DEVICE OutputView(const Plan& plan, char* array, const Reduction& reduction)
      : row_stride(plan.short_array.row), stride(plan.short_array.column), rows(rows_in(plan.tiling, reduction.group)) {
    const i64 column = plan.outputs.first + reduction.segment * plan.outputs.per_segment;
    corner = array + ((i64)reduction.group << plan.tiling.row_bits) * row_stride + column * stride;
    first = max(-column, (i64)0);
    count = max(min(plan.outputs.total - column, plan.outputs.per_row) - first, (i64)0);
  }

  DEVICE void move_to_partial_sums(const Plan& plan, Real* sums) {
    corner = (char*)sums, row_stride = plan.outputs.per_row * sizeof(Real), stride = sizeof(Real);
  }

  // Calls visit(address) if that output exists. Multiplying by `reciprocal` divides by per_row.
  template <class Visit>
  DEVICE void with(const Plan& plan, u32 output, Visit visit) const {
    const u32 row = (u64)output * (u32)plan.outputs.reciprocal >> 31, column = output - row * (u32)plan.outputs.per_row;
    if (row < rows && column - first < count) visit(corner + row * row_stride + column * stride);
  }
};

DEVICE u32 outputs_per_reduction(const Plan& plan) { return (u32)plan.outputs.per_row << plan.tiling.row_bits; }

// A thread block writes at most two sets of partial sums: for its first split, and for its last.
DEVICE Real* partial_sums_of(const Plan& plan, Real* partial_sums, u32 block, bool is_first) {
  return partial_sums + (2 * (i64)block + !is_first) * outputs_per_reduction(plan);
}

// This thread block's range of tiles, which it walks through split by split.
struct WorkRange {
  u32 left;
  Cursor next;
  bool is_first_split = true;

  DEVICE explicit WorkRange(const Plan& plan)
      : left(range_start(plan.partition, blockIdx.x + 1) - range_start(plan.partition, blockIdx.x)),
        next(plan.tiling, range_start(plan.partition, blockIdx.x)) {}

  DEVICE u32 split_length(const Reduction& reduction) const { return min(left, reduction.end_tile - next.tile); }

  // Returns whether there is another tile.
  DEVICE bool advance(const Plan& plan) {
    next.advance(plan.tiling);
    return --left;
  }

  // Moves past a whole split, for a kernel that counts its tiles by itself.
  DEVICE void skip(const Plan& plan, u32 length) {
    next.tile += length - 1, left -= length - 1;
    advance(plan);
  }

  // Where the sums of the split that has just ended go: to the outputs if it was a whole reduction, or else to the
  // partial sums.
  DEVICE OutputView destination(const Plan& plan, char* out, Real* partial_sums, const Reduction& reduction,
                                u32 length) {
    OutputView outputs(plan, out, reduction);
    if (length != reduction.end_tile - reduction.first_tile)
      outputs.move_to_partial_sums(plan, partial_sums_of(plan, partial_sums, blockIdx.x, is_first_split));
    is_first_split = false;
    return outputs;
  }
};
