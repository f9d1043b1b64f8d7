// Sign flips from packed bits.
#include "common/basics.cuh"

// -value if that bit of `word` is set, and otherwise value. lop3 with the truth table 0x78 computes a ^ (b & c).
DEVICE float flipped(float value, u32 word, int bit) {
  float result;
  asm("lop3.b32 %0, %1, %2, 0x80000000, 0x78;" : "=f"(result) : "f"(value), "r"(word << (31 - bit)));
  return result;
}

DEVICE double flipped(double value, u32 word, int bit) {
  double result;
  asm("{ .reg .b32 low, high; mov.b64 {low, high}, %1; lop3.b32 high, high, %2, 0x80000000, 0x78;"
      "mov.b64 %0, {low, high}; }"
      : "=d"(result)
      : "d"(value), "r"(word << (31 - bit)));
  return result;
}

// The same. For a run of bits, ptxas makes seven predicates in one instruction, and so nearly halves the cost.
DEVICE float negated_if(float value, u32 word, int bit) {
  asm("{ .reg .pred is_set; .reg .b32 masked; and.b32 masked, %1, %2; setp.ne.u32 is_set, masked, 0;"
      "@is_set neg.f32 %0, %0; }"
      : "+f"(value)
      : "r"(word), "r"(1u << bit));
  return value;
}
