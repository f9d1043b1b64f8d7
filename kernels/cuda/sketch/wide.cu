// fastjl.sketch where the sums do not fit shared memory. Each tile of a launch adds to a copy of its
// own, which later launches use again. sketch/fold.cu then adds up the copies.
#include "sketch/lanes.cuh"

// A copy has the shape (points, size), or (size, points) if `all.points_first`.
KERNEL sketch_wide(char* x, Real* copies, const u32* records, Sources sources, Lanes all) {
  const Task task(all);
  if (task.tile >= all.tiles) return;
  const u32 lanes = all.lanes, step = all.points_first ? all.points : 1;
  const i64 size = ROWS * all.lanes;
  Real* const sums = copies + task.tile * all.points * size + task.point * (all.points_first ? 1 : size);
  const u32* const record = task.record(all, records);
  const Window window = task.window(all, x);
  LaneSigns first_signs, second_signs;
  first_signs.load(record, 0, lanes, task.lane);
  second_signs.load(record, 1, lanes, task.lane);
  const auto load = [&](int first, Real* v) {
    window.with_reader<Input>([&](auto number) {
      const auto read = [&](int a) {
        const u32 place = sources.keys[a] ^ task.lane;
        return first_signs.applied(window.holds(place) ? (Real)number(place) : 0, a);
      };
      load_lane(read, first, v);
    });
  };
  transform_lane(load, [&](int first, const Real* v) {
    const ShiftedLanes shifted(record, lanes, task.lane);
    add_rows<AT_ONCE>(v, first, second_signs, [&](int b) { return sums + (i64)(b * lanes + shifted[b]) * step; });
  });
}
