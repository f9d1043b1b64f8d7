// mma.sync.m16n8k16 with float32 sums, as the PTX manual lays out its fragments.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>

#include "program.h"

namespace tensor_cores {

inline float as_float(u32 bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

inline double widened(u16 bits, bool is_bfloat) {
  _Float16 half;
  std::memcpy(&half, &bits, sizeof half);
  return is_bfloat ? as_float(u32(bits) << 16) : double(half);
}

// The least accuracy that a card is known to give. Eight exact products and the sum so far are cut
// to 24 bits below the largest one's leading bit, and their total is cut to float32.
inline float truncated_sum(float so_far, const double* a, const double* b) {
  double terms[9] = {so_far}, largest = std::fabs(so_far), total = so_far;
  for (int k = 0; k < 8; ++k)
    terms[k + 1] = a[k] * b[k], total += terms[k + 1], largest = std::max(largest, std::fabs(terms[k + 1]));
  if (!std::isfinite(total) || largest == 0) return total;
  const double unit = std::ldexp(1, std::ilogb(largest) - 24), per_unit = 1 / unit;
  total = 0;
  for (const double term : terms) total += std::trunc(term * per_unit);
  const float nearest = total * unit;
  return std::isfinite(nearest) && std::fabs(nearest) > std::fabs(total * unit) ? std::nextafter(nearest, 0.f)
                                                                                : nearest;
}

// Each row of `in` packs two registers: a0 a1, a2 a3, b0 b1, c0 c1 and c2 c3.
inline void multiply(const Row* const (&in)[5], bool is_bfloat, Row (&d)[4]) {
  double a[16][16], b_transposed[8][16];
  for (int lane = 0; lane < WARP; ++lane) {
    const int g = lane / 4, t = lane % 4;
    const auto number = [&](int row, int i) { return widened(in[row]->lane[lane] >> 16 * i, is_bfloat); };
    for (int i = 0; i < 8; ++i) a[g + 8 * (i / 2 % 2)][2 * t + i % 2 + 8 * (i / 4)] = number(i / 4, i % 4);
    for (int i = 0; i < 4; ++i) b_transposed[g][2 * t + i % 2 + 8 * (i / 2)] = number(2, i);
  }
  for (int lane = 0; lane < WARP; ++lane) {
    for (int i = 0; i < 4; ++i) {
      const double *row = a[lane / 4 + 8 * (i / 2)], *column = b_transposed[2 * (lane % 4) + i % 2];
      const float c = as_float(in[3 + i / 2]->lane[lane] >> 32 * (i % 2));
      const float sum = truncated_sum(truncated_sum(c, row, column), row + 8, column + 8);
      d[i].lane[lane] = 0;
      std::memcpy(&d[i].lane[lane], &sum, sizeof sum);
    }
  }
}

}  // namespace tensor_cores
