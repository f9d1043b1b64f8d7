// How a call is cut into tiles, dealt to thread blocks and written out.
//
// A *group* is the rows that share a tile. Along the rows, a *segment* is the tiles whose results
// add up to the same outputs: one block of the operator, or one tile of short blocks. A *unit* is one
// segment of one group. Tiles are numbered group by group, and each thread block takes an equal
// *share* of them. Where a unit is spread over several shares, each writes a *piece* of its sums,
// and common/add_partial_sums.cu adds those.
#include "common/basics.cuh"

// These structs mirror fastjl/backends/cuda/common/plan.py, which describes each field.
struct Tiling {
  i64 rows, columns, first_column, tiles, steps, first_step, row_bits, segment_length;
  i64 column_bits, row_shift, column_shift, levels, first_tile, tile_mask;
};

struct Shares {
  i64 blocks, granule, least, longer, units, team;
};

struct Outputs {
  i64 per_row, first, per_segment, total, reciprocal;
};

struct Strides {
  i64 row, column, packet, is_regular;
};

struct Plan {
  Tiling tiling;
  Shares shares;
  Outputs outputs;
  Strides long_side, short_side;  // of the array with n columns, and of the one with m
};

DEVICE u32 share_start(const Shares& shares, u32 block) {
  return (block * (u32)shares.least + min(block, (u32)shares.longer)) * (u32)shares.granule;
}

// A place among the tiles.
struct Cursor {
  u32 group, tile;

  DEVICE Cursor(const Tiling& tiling, u32 position)
      : group(position / (u32)tiling.tiles), tile(position - group * (u32)tiling.tiles) {}

  DEVICE void advance(const Tiling& tiling) {
    if (++tile == (u32)tiling.tiles) tile = 0, ++group;
  }
};

struct Unit {
  u32 group, segment, first_tile, end_tile;

  DEVICE Unit(const Tiling& tiling, u32 group, u32 segment) : group(group), segment(segment) {
    const u32 end = (segment + 1) * (u32)tiling.steps - (u32)tiling.first_step;
    first_tile = segment ? end - (u32)tiling.steps : 0;
    end_tile = min(end, (u32)tiling.tiles);
  }

  DEVICE Unit(const Tiling& tiling, Cursor at)
      : Unit(tiling, at.group, (at.tile + (u32)tiling.first_step) / (u32)tiling.steps) {}
};

// How many of its rows a group really has.
DEVICE u32 rows_in(const Tiling& tiling, u32 group) {
  return min(tiling.rows - ((i64)group << tiling.row_bits), (i64)1 << tiling.row_bits);
}

// A unit's outputs in memory. They are numbered by *slot*: `per_row` for each row in turn.
struct Slots {
  char* corner;
  i64 row_stride, stride;
  u32 rows, first, held;

  // In the array itself, which may hold only some of a tile's short blocks.
  DEVICE Slots(const Plan& plan, char* array, const Unit& unit)
      : row_stride(plan.short_side.row), stride(plan.short_side.column), rows(rows_in(plan.tiling, unit.group)) {
    const i64 column = plan.outputs.first + unit.segment * plan.outputs.per_segment;
    corner = array + ((i64)unit.group << plan.tiling.row_bits) * row_stride + column * stride;
    first = max(-column, (i64)0);
    held = max(min(plan.outputs.total - column, plan.outputs.per_row) - first, (i64)0);
  }

  DEVICE void move_to_piece(const Plan& plan, Real* piece) {
    corner = (char*)piece, row_stride = plan.outputs.per_row * sizeof(Real), stride = sizeof(Real);
  }

  // Calls visit(address) if the slot is in use.
  template <class Visit>
  DEVICE void with(const Plan& plan, u32 slot, Visit visit) const {
    const u32 row = (u64)slot * (u32)plan.outputs.reciprocal >> 31, column = slot - row * (u32)plan.outputs.per_row;
    if (row < rows && column - first < held) visit(corner + row * row_stride + column * stride);
  }
};

DEVICE u32 slots_per_unit(const Plan& plan) { return (u32)plan.outputs.per_row << plan.tiling.row_bits; }

// A share has at most two pieces: of the unit that it begins in, and of the one that it ends in.
DEVICE Real* piece_of(const Plan& plan, Real* pieces, u32 block, bool is_first) {
  return pieces + (2 * (i64)block + !is_first) * slots_per_unit(plan);
}

// This thread block's share, as *runs* of tiles that each lie within one unit.
struct Share {
  u32 left;
  Cursor next;
  bool is_first_run = true;

  DEVICE explicit Share(const Plan& plan)
      : left(share_start(plan.shares, blockIdx.x + 1) - share_start(plan.shares, blockIdx.x)),
        next(plan.tiling, share_start(plan.shares, blockIdx.x)) {}

  DEVICE u32 run_length(const Unit& unit) const { return min(left, unit.end_tile - next.tile); }

  // Returns whether there is another tile.
  DEVICE bool advance(const Plan& plan) {
    next.advance(plan.tiling);
    return --left;
  }

  // Where the sums of the run that has just ended belong.
  DEVICE Slots destination(const Plan& plan, char* out, Real* pieces, const Unit& unit, u32 length) {
    Slots slots(plan, out, unit);
    if (length != unit.end_tile - unit.first_tile)
      slots.move_to_piece(plan, piece_of(plan, pieces, blockIdx.x, is_first_run));
    is_first_run = false;
    return slots;
  }
};
