// Products on tensor cores, and copies from global to shared memory that bypass the registers. Both need sm_80.
#include "common/basics.cuh"

// The bits of 1 in both halves of a word.
DEVICE constexpr u32 two_ones(Half) { return 0x3c003c00; }
DEVICE constexpr u32 two_ones(Bfloat) { return 0x3f803f80; }
constexpr u32 BOTH_SIGNS = 0x80008000;

// d += a b, for a warp's a of 16 x 16 and b of 16 x 8. With g = lane / 4, t = lane % 4, and e the half of a word:
//
//   a[i]   row g + 8 (i % 2), column 2t + e + 8 (i / 2)
//   b[i]   row 2t + e + 8 i, column g
//   d[i]   row g + 8 (i / 2), column 2t + i % 2
//
// The products are exact, but their sums are truncated. So a long sum must not pass through d.
#define DEFINE_PRODUCT(Type, name)                                                      \
  DEVICE void add_product(Type, float* d, const u32* a, const u32* b) {                 \
    asm volatile("mma.sync.aligned.m16n8k16.row.col.f32." name "." name                 \
                 ".f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
                 : "+f"(d[0]), "+f"(d[1]), "+f"(d[2]), "+f"(d[3])                       \
                 : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));   \
  }
DEFINE_PRODUCT(Half, "f16")
DEFINE_PRODUCT(Bfloat, "bf16")
#undef DEFINE_PRODUCT

// Starts to copy 16 aligned bytes.
DEVICE void start_copy(char* shared, const char* global) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"((u32)__cvta_generic_to_shared(shared)), "l"(global)
               : "memory");
}

// The same, with zeros in place of all but the first `bytes`.
DEVICE void start_copy(char* shared, const char* global, u32 bytes) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"((u32)__cvta_generic_to_shared(shared)),
               "l"(global), "r"(bytes)
               : "memory");
}

// The copies that this thread has started since the last call become a group.
DEVICE void end_group_of_copies() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Waits for all but this thread's latest groups. Other threads may read the copies after a barrier.
template <int Latest>
DEVICE void wait_for_copies() {
  asm volatile("cp.async.wait_group %0;" ::"n"(Latest) : "memory");
}
