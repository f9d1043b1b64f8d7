// Stages of the Hadamard transform, on `Count` values in one thread's registers.
#include "common/basics.cuh"

template <int Count>
DEVICE void butterflies(Real* v, int stage) {
  const int half = 1 << stage;
  UNROLL
  for (int i = 0; i < Count; ++i) {
    if (i & half) continue;
    const Real difference = v[i] - v[i + half];
    v[i] += v[i + half];
    v[i + half] = difference;
  }
}

template <int Count>
DEVICE void all_butterflies(Real* v, int first_stage = 0) {
  UNROLL
  for (int stage = first_stage; stage < log2_of(Count); ++stage) butterflies<Count>(v, stage);
}

// The stage between the threads of a warp whose lanes differ in `bit`.
template <int Count>
DEVICE void butterflies_across_lanes(Real* v, u32 lane, int bit) {
  const Real sign = lane & bit ? -1 : 1;
  UNROLL
  for (int i = 0; i < Count; ++i) v[i] = sign * v[i] + from_lane_xor(v[i], bit);
}
