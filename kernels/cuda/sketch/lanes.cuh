// For the kernels of fastjl.sketch whose sums lie in global memory. They have one independent thread for each lane of
// each tile of each point.
#include "sketch/tile.cuh"

// This mirrors `Lanes` in fastjl/backends/cuda/sketch/sketch.py, which describes each field.
struct Lanes {
  i64 points, lanes, tiles, first_tile, points_first;
  i64 columns, first_column, point_stride, column_stride;
};

// How many results are computed at once. 128 doubles do not fit the registers, so each half of those takes its own pass
// over the lane.
constexpr int AT_ONCE = ROWS * sizeof(Real) > 512 ? ROWS / 2 : ROWS;

// The point, tile and lane of this thread.
struct Task {
  i64 point, tile;  // `tile` counts from the launch's first
  u32 lane;

  DEVICE explicit Task(const Lanes& all) {
    const i64 inner = all.points_first ? all.points : 1, index = global_thread() / inner;
    const i64 outer = index / all.lanes;
    lane = index - outer * all.lanes;
    tile = all.points_first ? outer : outer / all.points;
    point = (all.points_first ? global_thread() : outer) % all.points;
  }

  // `lane`, in a form that the compiler cannot recognise in the next pass. Otherwise it would keep this pass's
  // addresses for that one, and spill them. `first` is the pass's first row, and the added term is zero.
  DEVICE u32 lane_in_pass(const Lanes& all, int first) const { return first ? lane + (u32)(all.lanes >> 32) : lane; }

  DEVICE const u32* record(const Lanes& all, const u32* records) const {
    return record_of(records, all.first_tile + tile, all.lanes);
  }

  DEVICE TileView view(const Lanes& all, char* array) const {
    if constexpr (KINDS != 0) return TileView(array, all.first_tile + tile, point);
    const i64 size = ROWS * all.lanes, column = all.first_column + (all.first_tile + tile) * size;
    return TileView(array + point * all.point_stride, all.column_stride, all.columns, column, size);
  }
};

// Fills v from read(0), read(1) and so on. If only the half of the results from row `first` on is wanted, it also does
// the highest butterfly stage, which selects that half.
template <class Read>
DEVICE void load_lane(Read read, int first, Real* v) {
  UNROLL
  for (int a = 0; a < AT_ONCE; ++a) v[a] = read(a);
  if constexpr (AT_ONCE < ROWS) {
    UNROLL
    for (int a = 0; a < AT_ONCE; ++a) v[a] += first ? -read(a + AT_ONCE) : read(a + AT_ONCE);
  }
}

// Transforms one lane. load(first, v) must call `load_lane`, and write(first, v) takes the AT_ONCE results from row
// `first` on.
template <class Load, class Write>
DEVICE void transform_lane(Load load, Write write) {
  UNROLL
  for (int first = 0; first < ROWS; first += AT_ONCE) {
    Real v[AT_ONCE];
    load(first, v);
    all_butterflies<AT_ONCE>(v);
    write(first, v);
  }
}
