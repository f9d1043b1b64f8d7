// Continues a full Hadamard transform in place: it does the STAGES butterfly stages that follow the first `done`. Each
// thread holds 2^STAGES numbers that lie 2^done apart. `data` may have any strides.
#include "common/layout.cuh"
#include "hadamard/butterflies.cuh"

// Rows have length 2^total.
KERNEL hadamard_stages(char* data, Layout layout, i64 threads, int total, int done) {
  const i64 thread = global_thread();
  if (thread >= threads) return;
  const i64 row = thread >> (total - STAGES), within = thread - (row << (total - STAGES));
  const i64 column = (within >> done << (done + STAGES)) + (within & (((i64)1 << done) - 1));
  char* const first = (char*)&element(data, layout, row, column);
  const i64 step = layout.stride * ((i64)1 << done);
  Real v[1 << STAGES];
  char* at = first;
  UNROLL
  for (int i = 0; i < 1 << STAGES; ++i, at += step) v[i] = *(Real*)at;
  UNROLL
  for (int stage = 0; stage < STAGES; ++stage) butterflies<1 << STAGES>(v, stage);
  asm volatile("" : "+l"(at));  // recompute the addresses, instead of keeping them all in registers
  UNROLL
  for (int i = (1 << STAGES) - 1; i >= 0; --i) *(Real*)(at -= step) = v[i];
}
