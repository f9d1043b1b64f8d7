// The formula of sketch/tile.cuh in reverse: for each lane l, out[keys[a] ^ l] = s[a][l] * (H w)[a], where w[b] =
// t[b][l] * sums[b * lanes + (l ^ h[b])]. The sums come from sketch/unfold.cu, and `out` is written once.
#include "sketch/lanes.cuh"

KERNEL sketch_adjoint(const Real* all_sums, char* out, const u32* records, Sources sources, Lanes all) {
  const Task task(all);
  if (task.tile >= all.tiles) return;
  const u32 lanes = all.lanes;
  const Real* const sums = all_sums + task.point * ROWS * lanes;
  const u32* const record = task.record(all, records);
  const TileView view = task.view(all, out);
  const auto load = [&](int first, Real* v) {
    const u32 lane = task.lane_in_pass(all, first);
    const ShiftedLanes shifted(record, lanes, lane);
    LaneSigns signs;
    signs.load(record, 1, lanes, lane);
    load_lane([&](int b) { return signs.applied(sums[b * lanes + shifted[b]], b); }, first, v);
  };
  transform_lane(load, [&](int first, const Real* v) {
    const u32 lane = task.lane_in_pass(all, first);
    LaneSigns signs;
    signs.load(record, 0, lanes, lane);
    UNROLL
    for (int i = 0; i < AT_ONCE; ++i) {
      const u32 place = sources.keys[first + i] ^ lane;
      if (view.holds(place)) *(Real*)view.at(place) = signs.applied(v[i], first + i);
    }
  });
}
