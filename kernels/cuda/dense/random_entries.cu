// out[i] = scale * (number first + i of a Philox stream), for i < count. The numbers are Gaussian, by Box-Muller, or
// signs, by the formulas of docs/reproducibility.md. `out` is contiguous.
#include "common/philox.cuh"

// Each thread makes eight numbers.
KERNEL random_entries(Real* out, Stream stream, i64 first, i64 count, int gaussian, double scale) {
  const i64 group = first / 8 + global_thread(), offset = 8 * group - first;
  if (offset >= count) return;
  u64 words[4];
  philox(stream, gaussian ? group : group / 32, words);
  u64 bits = 0;
  UNROLL
  for (int w = 0; w < 4; ++w)
    if (group / 8 % 4 == w) bits = words[w] >> (group % 8 * 8);
  UNROLL
  for (int w = 0; w < 4; ++w) {
    double pair[2] = {bits >> 2 * w & 1 ? -1.0 : 1.0, bits >> (2 * w + 1) & 1 ? -1.0 : 1.0}, radius = 1;
    if (gaussian) {
      radius = sqrt(-2 * log(((double)(words[w] >> 32) + 0.5) / 4294967296.0));
      sincospi((double)(unsigned)words[w] / 2147483648.0, &pair[1], &pair[0]);
    }
    UNROLL
    for (int i = 0; i < 2; ++i) {
      const i64 at = offset + 2 * w + i;
      if (0 <= at && at < count) out[at] = (Real)(radius * scale * pair[i]);
    }
  }
}
