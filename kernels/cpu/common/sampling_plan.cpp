#include "common/sampling_plan.h"

#include <algorithm>
#include <cmath>
#include <complex>
#include <numeric>

#include "common/require.h"

namespace fastjl {
namespace {

constexpr i64 largest_size = i64(1) << 48, most_rows = i64(1) << 28;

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

// These two avoid dividing 128-bit integers, for which clang-cl links no library. A period is under 2^52.

// exp(-2 pi i a b / period). The product is reduced in integers, so large angles lose no accuracy.
std::complex<double> root(i64 a, i64 b, i64 period) {
  const u64 rough_quotient = u64(double(a) * double(b) / double(period));
  const i64 rest = i64(u64(a) * u64(b) - rough_quotient * period) % period;
  return std::polar(1.0, -6.283185307179586 * (double(rest < 0 ? rest + period : rest) / double(period)));
}

// The next 64 binary digits of the fraction rest / period, by long division. It leaves the remainder in `rest`.
u64 next_digits(u64& rest, u64 period) {
  u64 digits = 0;
  for (int byte = 0; byte < 8; ++byte) digits = digits << 8 | (rest << 8) / period, rest = (rest << 8) % period;
  return digits;
}

}  // namespace

SamplingPlan::SamplingPlan(Basis basis, i64 size, i64 start, i64 stop, std::vector<i64> rows,
                           std::vector<std::uint8_t> signs, double scale, int item_size, const Kernels& kernels)
    : item_size_(item_size), lanes_(kernels.lanes), rows_(std::move(rows)), signs_(std::move(signs)) {
  const i64 m = rows_.size(), origin = start / 64 * 64;
  require(size >= 1 && size <= largest_size, "size must be from 1 to 2**48");
  require(basis != Basis::hadamard || (size & (size - 1)) == 0, "a Hadamard size must be a power of two");
  require(0 <= start && start < stop && stop <= largest_size, "columns must satisfy 0 <= start < stop <= 2**48");
  require(m >= 1 && m <= most_rows && m <= size, "there must be from 1 to min(size, 2**28) rows");
  require(std::all_of(rows_.begin(), rows_.end(), [&](i64 row) { return 0 <= row && row < size; }),
          "rows must lie in range(size)");
  require(i64(signs_.size()) >= ceil_div(stop - origin, 8), "there are fewer signs than columns");
  signs_.resize(signs_.size() + 8);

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
  view.outputs = basis == Basis::dft ? 2 * m : m;
  if (basis == Basis::hadamard) plan_hadamard(kernels);
  else plan_fourier();
  view.positions = positions_.data();
  const i64 split_elements = std::clamp(split_elements_per_sum * view.sums, least_split_elements, most_split_elements);
  view.split_steps = ceil_div(split_elements, view.step_elements);
}

// Sorts the kept rows by `key` and assigns them to the SIMD lanes of the sums. Returns the row in each lane, or -1 for
// padding. If `reach` is positive, the keys within one vector span less than that, as `pick` requires.
template <class Key>
std::vector<i64> SamplingPlan::arrange(const Key& key, i64 reach) {
  const i64 components = view.outputs / view.m;
  std::vector<std::pair<i64, std::int32_t>> ranked(view.m);
  for (i64 i = 0; i < view.m; ++i) ranked[i] = {key(rows_[i]), std::int32_t(i)};
  std::sort(ranked.begin(), ranked.end());

  std::vector<i64> placed;
  const auto finish_vector = [&] { placed.resize(ceil_div(placed.size(), lanes_) * lanes_, -1); };
  order_.resize(view.outputs);
  i64 base = 0;
  for (const auto& [position, i] : ranked) {
    if (reach && position - base >= reach) finish_vector();
    if (placed.size() % lanes_ == 0) base = position / lanes_ * lanes_;
    order_[components * i] = std::int32_t(placed.size());
    placed.push_back(rows_[i]);
  }
  finish_vector();
  view.padded_m = placed.size();
  view.sums = components * view.padded_m;
  if (components == 2)
    for (i64 i = 0; i < view.m; ++i) order_[2 * i + 1] = std::int32_t(order_[2 * i] + view.padded_m);
  view.order = order_.data();
  return placed;
}

void SamplingPlan::plan_hadamard(const Kernels& kernels) {
  const i64 subtile = subtile_bytes / item_size_, pitch = (subtile_bytes + subtile_gap_bytes) / item_size_;
  // Each tile costs m additions for the kept rows, so tiles grow with m. They grow more slowly once they exceed L2.
  i64 length = view.m <= subtile ? subtile : next_power_of_two(tile_length_per_kept_row * view.m);
  if (length * item_size_ > l2_budget_bytes) length = std::max(l2_budget_bytes / item_size_, next_power_of_two(view.m));
  length = std::max<i64>(lanes_, std::min(length, view.size));
  // If a tile has many more vectors than there are kept rows, it is cheaper to do the butterfly stages inside a vector
  // only for the vectors that hold a kept row.
  const i64 least_for_deferred = least_vectors_per_deferred_row * lanes_ * view.m;
  const i64 most_for_deferred = std::min(view.size, most_deferred_tile_bytes / item_size_);
  const bool is_deferred = kernels.prefers_deferred_stages && least_for_deferred <= most_for_deferred;
  if (is_deferred && least_for_deferred > length)
    length = std::min(next_power_of_two(2 * least_for_deferred), most_for_deferred);
  view.length = view.step_elements = length;

  const i64 tiles = ceil_div(view.size, length), offset = view.first_block * view.size;
  view.first_step = view.blocks == 1 ? (view.start - offset) / length : 0;
  view.last_step = view.blocks == 1 ? ceil_div(view.stop - offset, length) : tiles;

  const auto position = [&](i64 row) { return row % length / subtile * pitch + row % length % subtile; };
  const std::vector<i64> placed = arrange(position, kernels.pick_vectors * lanes_);
  view.hadamard.sign_words = ceil_div(view.padded_m, 64);
  tile_signs_.resize(__builtin_ctzll(tiles) * view.hadamard.sign_words);
  for (i64 i = 0; i < view.padded_m; ++i) {
    if (i % lanes_ == 0) bases_.push_back(std::int32_t(position(placed[i]) / lanes_ * lanes_));
    positions_.push_back(std::int32_t(placed[i] < 0 ? i % lanes_ : position(placed[i]) - bases_.back()));
    if (is_deferred) {
      const i64 place = bases_.back() + positions_.back(), lane = place % lanes_;
      deferred_lanes_.insert(deferred_lanes_.end(), {std::int32_t(place - lane), std::int32_t(lane * lanes_)});
    }
    for (u64 bits = std::max<i64>(placed[i], 0) / length; bits; bits &= bits - 1)
      tile_signs_[__builtin_ctzll(bits) * view.hadamard.sign_words + i / 64] |= u64(1) << i % 64;
  }
  view.hadamard.rows = rows_.data();
  view.hadamard.deferred_lanes = is_deferred ? deferred_lanes_.data() : nullptr;
  view.hadamard.bases = bases_.data();
  view.hadamard.tile_signs = tile_signs_.data();
}

// Picks the FFT length L that needs the fewest vector operations, and how many tiles make a panel.
void SamplingPlan::choose_panel() {
  const i64 point_bytes = 2 * lanes_ * item_size_;
  double least = HUGE_VAL;
  for (i64 length = 1; view.size % length == 0 && length <= longest_fft; length *= 2) {
    const i64 tiles = ceil_div(view.size / length, 2 * lanes_);
    const i64 room = std::clamp<i64>(l2_budget_bytes / (length * point_bytes), 1, most_tiles_per_panel);
    const i64 panels = ceil_div(tiles, room);
    // With several panels, each reads short stretches that lie far apart, which wastes memory bandwidth.
    const double jump_cost = panels > 1 ? jump_cost_bytes / double(room * point_bytes) : 0;
    const double per_point = fft_cost_per_stage * std::log2(double(length)) + fft_cost_to_load + jump_cost;
    const double per_tile = double(length) * per_point + gather_cost_per_tile * double(view.m);
    const double cost = double(tiles) * per_tile + double(panels) * gather_cost_per_panel * double(view.m);
    if (cost >= least) continue;
    least = cost;
    view.length = length;
    view.fourier.panel_tiles = ceil_div(tiles, panels);
    view.last_step = ceil_div(tiles, view.fourier.panel_tiles);
  }
  view.fourier.subsequences = view.size / view.length;
  view.step_elements = view.length * view.fourier.panel_tiles * 2 * lanes_;
}

void SamplingPlan::plan_fourier() {
  choose_panel();
  const i64 length = view.length, period = view.basis == Basis::dct ? 2 * view.size : view.size;
  const auto position = [&](i64 row) { return bit_reversed(row % length, length) * 2 * lanes_; };
  const auto mirror = [&](i64 row) { return position(length - row % length); };
  std::vector<i64> rows = arrange([&](i64 row) { return std::min(position(row), mirror(row)); }, 0);
  for (i64& row : rows) {
    row = std::max<i64>(row, 0);
    positions_.push_back(std::int32_t(position(row)));
    mirrors_.push_back(std::int32_t(mirror(row)));
    u64 rest = row % period;
    turns_.push_back(next_digits(rest, period));
    turns_.push_back(next_digits(rest, period));
  }
  view.fourier.mirrors = mirrors_.data();
  view.fourier.turns = turns_.data();
  if (item_size_ == 4) fill_twiddles<float>(rows);
  else fill_twiddles<double>(rows);
}

template <class T>
void SamplingPlan::fill_twiddles(const std::vector<i64>& rows) {
  const bool dct = view.basis == Basis::dct;
  const i64 period = dct ? 4 * view.size : view.size, step = dct ? 2 : 1, shift = dct ? 1 : 0;
  const i64 count = view.padded_m * (2 * lanes_ + 4 * view.fourier.panel_tiles) + 2 * view.length;
  twiddles_.resize(ceil_div(count * sizeof(T), sizeof(CacheLine)));
  T* next = reinterpret_cast<T*>(twiddles_.data());
  const auto append = [&](std::complex<double> z) {
    *next++ = T(z.real());
    *next++ = T(z.imag());
  };

  view.fourier.lane_twiddles = next;
  for (i64 row : rows) {
    for (int lane = 0; lane < lanes_; ++lane) {
      const auto z = root(row, step * lane, period);
      next[lane] = T(z.real());
      next[lanes_ + lane] = T(z.imag());
    }
    next += 2 * lanes_;
  }
  view.fourier.tile_twiddles = next;
  for (i64 row : rows)
    for (i64 tile = 0; tile < view.fourier.panel_tiles; ++tile) {
      const double half = dct && row == 0 ? std::sqrt(0.125) : 0.5;  // the DCT-II scales row 0 by 1 / sqrt(2)
      const auto real_half = root(row, step * 2 * tile * lanes_ + shift, period);
      const auto imaginary_half =
          std::complex<double>(0, 1) * root(row, step * (2 * tile + 1) * lanes_ + shift, period);
      append(half * (real_half - imaginary_half));
      append(half * (real_half + imaginary_half));
    }
  view.fourier.roots = next;
  for (i64 k = 0; k < view.length; ++k) append(root(k, 1, view.length));
}

}  // namespace fastjl
