// The formula of sketch/tile.cuh in reverse: for each lane l, out[keys[a] ^ l] = s[a][l] * (H w)[a], where w[b] =
// t[b][l] * sums[b * lanes + (l ^ h[b])]. The sums come from sketch/unfold.cu, and `out` is written once.
#include "sketch/lanes.cuh"

KERNEL sketch_adjoint(const Real* all_sums, char* out, const u32* records, Sources sources, Lanes all) {
  const Task task(all);
  if (task.tile >= all.tiles) return;
  const u32 lanes = all.lanes;
  const Real* const sums = all_sums + task.point * ROWS * lanes;
  const u32* const record = task.record(all, records);
  const ShiftedLanes shifted(record, lanes, task.lane);
  const TileView view = task.view(all, out);
  LaneSigns first_signs, second_signs;
  first_signs.load(record, 0, lanes, task.lane);
  second_signs.load(record, 1, lanes, task.lane);
  const auto read = [&](int b) { return second_signs.applied(sums[b * lanes + shifted[b]], b); };
  const auto load = [&](int first, Real* v) { load_lane(read, first, v); };
  transform_lane(load, [&](int first, const Real* v) {
  UNROLL for (int i = 0; i < AT_ONCE; ++i) {
      const u32 place = sources.keys[first + i] ^ task.lane;
      if (view.holds(place)) *(Real*)view.at(place) = first_signs.applied(v[i], first + i);
    }
  });
}
