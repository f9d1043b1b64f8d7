#include "plan.h"

#include <algorithm>
#include <cmath>
#include <complex>
#include <numeric>
#include <stdexcept>

namespace fastjl {
namespace {

using u128 = unsigned __int128;
constexpr i64 largest_size = i64(1) << 48, most_rows = i64(1) << 29;
constexpr i64 l2_budget_bytes = 1 << 19;

i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }

i64 next_power_of_two(i64 value) {
  i64 power = 1;
  while (power < value) power *= 2;
  return power;
}

i64 bit_reversed(i64 index, i64 length) {
  i64 result = 0;
  for (i64 bit = 1; bit < length; bit *= 2) result = 2 * result + ((index & bit) != 0);
  return result;
}

// exp(-2 pi i a b / period), reduced in integers.
std::complex<double> root(i64 a, i64 b, i64 period) {
  return std::polar(1.0, -6.283185307179586 * (double(i64(u128(a) * b % period)) / double(period)));
}

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

}  // namespace

SamplingPlan::SamplingPlan(Basis basis, i64 size, i64 start, i64 stop, std::vector<i64> rows,
                           std::vector<std::uint8_t> signs, double scale, int item_size, int lanes)
    : item_size_(item_size), lanes_(lanes), signs_(std::move(signs)) {
  const i64 m = rows.size(), origin = start / 64 * 64;
  require(size >= 1 && size <= largest_size, "size must be from 1 to 2**48");
  require(basis != Basis::hadamard || (size & (size - 1)) == 0, "a Hadamard size must be a power of two");
  require(0 <= start && start < stop && stop <= largest_size, "columns must satisfy 0 <= start < stop <= 2**48");
  require(m >= 1 && m <= most_rows && m <= size, "there must be from 1 to min(size, 2**29) rows");
  require(std::all_of(rows.begin(), rows.end(), [&](i64 row) { return 0 <= row && row < size; }),
          "rows must lie in range(size)");
  require(i64(signs_.size()) >= ceil_div(stop - origin, 8), "there are fewer signs than columns");
  signs_.resize(signs_.size() + 8);

  const int parts = basis == Basis::dft ? 2 : 1;
  view.basis = basis;
  view.size = size;
  view.start = start;
  view.stop = stop;
  view.first_block = start / size;
  view.blocks = ceil_div(stop, size) - view.first_block;
  view.signs = signs_.data();
  view.origin = origin;
  view.scale = scale;
  view.m = m;
  view.padded_m = ceil_div(m, lanes) * lanes;
  view.outputs = parts * m;
  view.sums = parts * view.padded_m;
  if (basis == Basis::hadamard) plan_hadamard(rows);
  else plan_fourier(rows);
  view.positions = positions_.data();
  // Long enough that the segments' partial sums are small beside the input, short enough to interrupt.
  view.segment_steps = ceil_div(std::clamp<i64>(64 * view.sums, 1 << 17, 1 << 24), view.step_elements);
}

// Pads the rows to whole vectors, sorted by `key` where a tile is too large for random access.
template <class Key>
void SamplingPlan::arrange(std::vector<i64>& rows, bool sort, const Key& key) {
  const i64 parts = view.outputs / view.m;
  if (sort || parts == 2) {
    std::vector<std::pair<i64, std::int32_t>> ranked(view.m);
    for (i64 i = 0; i < view.m; ++i) ranked[i] = {sort ? key(rows[i]) : 0, std::int32_t(i)};
    std::sort(ranked.begin(), ranked.end());
    const std::vector<i64> given = rows;
    order_.resize(view.outputs);
    for (i64 rank = 0; rank < view.m; ++rank) {
      const i64 i = ranked[rank].second;
      rows[rank] = given[i];
      for (i64 part = 0; part < parts; ++part) order_[parts * i + part] = std::int32_t(rank + part * view.padded_m);
    }
    view.order = order_.data();
  }
  rows.resize(view.padded_m, 0);
}

void SamplingPlan::plan_hadamard(std::vector<i64>& rows) {
  const i64 strip = strip_bytes / item_size_, pitch = (strip_bytes + strip_gap_bytes) / item_size_;
  // Gathering costs m per tile, so tiles grow with m, but more slowly once they outgrow L2.
  i64 length = 2 * view.m <= strip ? strip : next_power_of_two(8 * view.m);
  if (length * item_size_ > l2_budget_bytes) length = std::max(l2_budget_bytes / item_size_, next_power_of_two(view.m));
  length = std::max<i64>(lanes_, std::min(length, view.size));
  view.length = view.step_elements = length;

  const i64 tiles = ceil_div(view.size, length), offset = view.first_block * view.size;
  view.first_step = view.blocks == 1 ? (view.start - offset) / length : 0;
  view.last_step = view.blocks == 1 ? ceil_div(view.stop - offset, length) : tiles;

  arrange(rows, length > strip, [&](i64 row) { return row % length; });
  view.plane_words = ceil_div(view.padded_m, 64);
  planes_.resize(__builtin_ctzll(tiles) * view.plane_words);
  for (i64 i = 0; i < view.padded_m; ++i) {
    const i64 position = rows[i] % length;
    positions_.push_back(std::int32_t(position / strip * pitch + position % strip));
    for (u64 bits = rows[i] / length; bits; bits &= bits - 1)
      planes_[__builtin_ctzll(bits) * view.plane_words + i / 64] |= u64(1) << i % 64;
  }
  view.planes = planes_.data();
}

// Picks the FFT length with the fewest vector operations, counting lanes that would stay empty.
void SamplingPlan::choose_panel() {
  const i64 point_bytes = 2 * lanes_ * item_size_;
  double least = HUGE_VAL;
  for (i64 length = 1; view.size % length == 0 && length <= 1 << 14; length *= 2) {
    const i64 tiles = ceil_div(view.size / length, 2 * lanes_);
    const i64 room = std::clamp<i64>(l2_budget_bytes / (length * point_bytes), 1, 8);
    const i64 panels = ceil_div(tiles, room);
    // Short runs from far-apart addresses waste memory bandwidth.
    const double per_point = 3 * std::log2(double(length)) + 6 + (panels > 1 ? 4096.0 / double(room * point_bytes) : 0);
    const double cost = double(tiles) * (double(length) * per_point + 10.0 * double(view.m)) + double(panels) * 20.0 * double(view.m);
    if (cost >= least) continue;
    least = cost;
    view.length = length;
    view.panel_tiles = ceil_div(tiles, panels);
    view.last_step = ceil_div(tiles, view.panel_tiles);
  }
  view.subsequences = view.size / view.length;
  view.step_elements = view.length * view.panel_tiles * 2 * lanes_;
}

void SamplingPlan::plan_fourier(std::vector<i64>& rows) {
  choose_panel();
  const i64 length = view.length, period = view.basis == Basis::dct ? 2 * view.size : view.size;
  const auto position = [&](i64 row) { return bit_reversed(row % length, length) * 2 * lanes_; };
  const auto mirror = [&](i64 row) { return position(length - row % length); };
  arrange(rows, view.step_elements * item_size_ > strip_bytes, [&](i64 row) { return std::min(position(row), mirror(row)); });
  for (i64 row : rows) {
    positions_.push_back(std::int32_t(position(row)));
    mirrors_.push_back(std::int32_t(mirror(row)));
    const u128 shifted = u128(row) << 64;
    turns_.push_back(u64(shifted / period));
    turns_.push_back(u64((shifted % period << 64) / period));
  }
  view.mirrors = mirrors_.data();
  view.turns = turns_.data();
  if (item_size_ == 4) fill_twiddles<float>(rows);
  else fill_twiddles<double>(rows);
}

template <class T>
void SamplingPlan::fill_twiddles(const std::vector<i64>& rows) {
  const bool dct = view.basis == Basis::dct;
  const i64 period = dct ? 4 * view.size : view.size, step = dct ? 2 : 1, shift = dct ? 1 : 0;
  const i64 count = view.padded_m * (2 * lanes_ + 4 * view.panel_tiles) + 2 * view.length;
  twiddles_.resize(ceil_div(count * sizeof(T), sizeof(CacheLine)));
  T* next = reinterpret_cast<T*>(twiddles_.data());
  const auto append = [&](std::complex<double> z) {
    *next++ = T(z.real());
    *next++ = T(z.imag());
  };

  view.lane_twiddles = next;
  for (i64 row : rows) {
    for (int lane = 0; lane < lanes_; ++lane) {
      const auto z = root(row, step * lane, period);
      next[lane] = T(z.real());
      next[lanes_ + lane] = T(z.imag());
    }
    next += 2 * lanes_;
  }
  view.tile_twiddles = next;
  for (i64 row : rows)
    for (i64 tile = 0; tile < view.panel_tiles; ++tile) {
      const double half = dct && row == 0 ? std::sqrt(0.125) : 0.5;  // the DCT's first row is shorter
      const auto real_half = root(row, step * 2 * tile * lanes_ + shift, period);
      const auto imaginary_half = std::complex<double>(0, 1) * root(row, step * (2 * tile + 1) * lanes_ + shift, period);
      append(half * (real_half - imaginary_half));
      append(half * (real_half + imaginary_half));
    }
  view.roots = next;
  for (i64 k = 0; k < view.length; ++k) append(root(k, 1, view.length));
}

}  // namespace fastjl
