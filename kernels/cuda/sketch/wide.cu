// The formula of sketch/tile.cuh, for sums that do not fit shared memory. Each tile of a launch adds to its own copy of
// the sums in global memory, and later launches reuse the copies. sketch/fold.cu then adds them up.
#include "sketch/lanes.cuh"

// `copies` has the shape (tiles, points, size), or (tiles, size, points) if all.points_first is set.
KERNEL sketch_wide(char* x, Real* copies, const u32* records, Sources sources, Lanes all) {
  const Task task(all);
  if (task.tile >= all.tiles) return;
  const u32 lanes = all.lanes, step = all.points_first ? all.points : 1;
  const i64 size = ROWS * all.lanes;
  Real* const sums = copies + task.tile * all.points * size + task.point * (all.points_first ? 1 : size);
  const u32* const record = task.record(all, records);
  const TileView view = task.view(all, x);
  const auto load = [&](int first, Real* v) {
    const u32 lane = task.lane_in_pass(all, first);
    LaneSigns signs;
    signs.load(record, 0, lanes, lane);
    view.with_reader<Input>([&](auto number) {
      const auto read = [&](int a) {
        const u32 place = sources.keys[a] ^ lane;
        return signs.applied(view.holds(place) ? (Real)number(place) : 0, a);
      };
      load_lane(read, first, v);
    });
  };
  transform_lane(load, [&](int first, const Real* v) {
    const u32 lane = task.lane_in_pass(all, first);
    const ShiftedLanes shifted(record, lanes, lane);
    LaneSigns signs;
    signs.load(record, 1, lanes, lane);
    add_rows<AT_ONCE>(v, first, signs, [&](int b) { return sums + (i64)(b * lanes + shifted[b]) * step; });
  });
}
