// Vectorised sine, cosine and logarithm in double precision, good to a few units in the last place.
#pragma once
#include "simd/simd.h"

namespace fastjl::TARGET {

using Doubles = Vec<double>;
using Words = Vec<u64>;

// Converts integers under 2^52 exactly, through their bits. Only AVX-512 has an instruction for this.
INLINE Doubles to_doubles(Words small) { return Doubles(small | 0x4330000000000000) - 0x1p52; }

// Cosine and sine of `turn` / 2^64 full turns.
INLINE void cos_sin(Words turn, Doubles& cosine, Doubles& sine) {
  const Words centred = turn + (u64(1) << 61), quadrant = centred >> 62;
  const Doubles x = (to_doubles(centred << 2 >> 12) - 0x1p51) * (1.5707963267948966 * 0x1p-52), x2 = x * x;
  Doubles c = Doubles{} + 1, s = c;
  UNROLL
  for (int k = 16; k > 0; k -= 2) {  // Taylor series, for |x| <= pi / 4
    c = 1 - c * (x2 * (1.0 / (k * (k - 1))));
    s = 1 - s * (x2 * (1.0 / (k * (k + 1))));
  }
  s *= x;
  const Words swap = (Words(c) ^ Words(s)) & -(quadrant & 1);
  cosine = Doubles(Words(c) ^ swap ^ ((quadrant + 1) >> 1 << 63));
  sine = Doubles(Words(s) ^ swap ^ (quadrant >> 1 << 63));
}

// For positive, normal x.
INLINE Doubles logarithm(Doubles x) {
  constexpr u64 sqrt_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
  const Words shifted = Words(x) + (one - sqrt_half);
  const Doubles exponent = to_doubles(shifted >> 52) - 1023;
  const Doubles mantissa = Doubles((shifted << 12 >> 12) + sqrt_half);
  const Doubles z = (mantissa - 1) / (mantissa + 1), z2 = z * z;
  Doubles series{};
  UNROLL
  for (int k = 21; k > 0; k -= 2) series = series * z2 + 2.0 / k;  // 2 atanh(z) / z
  return exponent * 0.6931471805599453 + z * series;
}

}  // namespace fastjl::TARGET
