// Continues a full Hadamard transform: it does the STAGES butterfly stages that follow the first `done`. Each thread
// holds 2^STAGES numbers that lie 2^done apart. Both arrays may have any strides, and `out` may be x.
#include "common/layout.cuh"
#include "common/rounding.cuh"
#include "hadamard/butterflies.cuh"

// Rows have length 2^total.
KERNEL hadamard_stages(const char* x, char* out, Layout from, Layout to, i64 threads, int total, int done) {
  const i64 thread = global_thread();
  if (thread >= threads) return;
  const i64 row = thread >> (total - STAGES), within = thread - (row << (total - STAGES));
  const i64 column = (within >> done << (done + STAGES)) + (within & (((i64)1 << done) - 1)), step = (i64)1 << done;
  Real v[1 << STAGES];
  x += row * from.row_stride + column * from.stride, out += row * to.row_stride + column * to.stride;
  UNROLL
  for (int i = 0; i < 1 << STAGES; ++i, x += step * from.stride) v[i] = *(const Real*)x;
  all_butterflies<1 << STAGES>(v);
  UNROLL
  for (int i = 0; i < 1 << STAGES; ++i, out += step * to.stride) assign(*(Output*)out, v[i]);
}
