// The last step of the kernels that keep a sketch's sums in shared memory.
#include "common/plan.cuh"

// Folds the sums onto outputs [first, end), and stores those. sum(place, point) reads a sum. members[k * m + i], for
// k < depth, are the places of output i, padded with `size`. If `depth` is 0, the sums are the outputs.
template <class Sum>
DEVICE void write_outputs(const OutputView& outputs, u32 first, u32 end, u32 m, const u32* members, u32 depth, u32 size,
                          Real scale, Sum sum) {
  ROLLED
  for (u32 point = 0; point < outputs.rows; ++point) {
    char* const row = outputs.corner + point * outputs.row_stride;
    UNROLL_BY(2)
    for (u32 i = first + threadIdx.x; i < end; i += THREADS) {
      Real total = depth ? 0 : sum(i, point);
      ROLLED
      for (u32 k = 0; k < depth; ++k)
        if (const u32 place = members[k * m + i]; place < size) total += sum(place, point);
      *(Real*)(row + i * outputs.stride) = total * scale;
    }
  }
}
