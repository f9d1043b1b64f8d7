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
