// Interleaved points, in an array of the shape (groups, n, GROUP). One column of a group is a whole cache line.
#include "common/layout.cuh"

constexpr int GROUP = 128 / sizeof(Real);
