// Levels of the Hadamard transform within one thread.
#include "common/basics.cuh"

template <int Count>
DEVICE void butterflies(Real* v, int level) {
  const int half = 1 << level;
  UNROLL for (int i = 0; i < Count; ++i) {
    if (i & half) continue;
    const Real difference = v[i] - v[i + half];
    v[i] += v[i + half];
    v[i + half] = difference;
  }
}
