// Checks every kernel that this CPU can run against their formulas without Python, from several threads at once.
// For ThreadSanitizer, and for systems that are only emulated.
#include <atomic>
#include <cmath>
#include <cstdio>
#include <random>
#include <thread>
#include <vector>

#include "common/runtime.h"
#include "common/sampling_plan.h"
#include "simd/dispatch.h"
#include "sketch/plan.h"

using namespace fastjl;

namespace {

constexpr double pi = 3.141592653589793;
std::atomic<int> passed{0}, failed{0};

template <class T>
struct Array {
  i64 rows, columns;
  bool interleaved;
  std::vector<T> values = std::vector<T>(rows * columns);

  T& at(i64 row, i64 column) { return values[interleaved ? column * rows + row : row * columns + column]; }
  Matrix view() {
    constexpr int size = sizeof(T);
    return {reinterpret_cast<char*>(values.data()),
            rows,
            columns,
            interleaved ? size : columns * size,
            interleaved ? rows * size : size,
            size == 4 ? Kind::f32 : Kind::f64,
            size,
            false};
  }
};

template <class T>
Array<T> random_array(i64 rows, i64 columns, bool interleaved = false) {
  Array<T> array{rows, columns, interleaved};
  std::mt19937 bits(rows + columns);
  for (T& value : array.values) value = T(bits()) * T(0x1p-31) - 1;
  return array;
}

// Whether out = x times the matrix entry(input, output), on a few of out's columns.
template <class T, class Entry>
void expect_product(const char* name, Array<T>& x, Array<T>& out, const Entry& entry) {
  double error = 0, norm = 0;
  for (i64 k = out.columns - 1; k >= 0; k -= out.columns / 7 + 1) {
    std::vector<double> exact(x.rows);
    for (i64 j = 0; j < x.columns; ++j) {
      const double weight = entry(j, k);
      for (i64 r = 0; r < x.rows; ++r) exact[r] += weight * x.at(r, j);
    }
    for (i64 r = 0; r < x.rows; ++r) error += std::pow(out.at(r, k) - exact[r], 2), norm += exact[r] * exact[r];
  }
  const bool close = std::sqrt(error / norm) <= (sizeof(T) == 4 ? 2e-6 : 1e-13);
  if (!close) std::printf("%s, %zu bytes: relative error %g\n", name, sizeof(T), std::sqrt(error / norm));
  ++(close ? passed : failed);
}

double hadamard_entry(i64 a, i64 b) { return __builtin_parityll(a & b) ? -1 : 1; }

template <class T>
void check_sampling(const Kernels& kernels, Basis basis, i64 count, i64 size, i64 n, bool interleaved) {
  std::mt19937_64 bits(n);
  std::vector<i64> rows(37);
  std::vector<std::uint8_t> signs(n / 8 + 1);
  for (i64& row : rows) row = 1 + bits() % (size - 1);
  for (auto& byte : signs) byte = bits();
  const SamplingPlan plan(basis, size, 0, n, rows, signs, 1, sizeof(T), kernels);
  const auto entry = [&](i64 j, i64 k) {
    const double sign = signs[j / 8] >> j % 8 & 1 ? -1 : 1;
    if (basis == Basis::hadamard) return sign * hadamard_entry(j, rows[k]);
    if (basis == Basis::dct) return sign * std::cos(pi * (rows[k] * (2 * j + 1) % (4 * size)) / (2 * size));
    const double angle = -2 * pi * (rows[k / 2] * j % size) / size;
    return sign * (k % 2 ? std::sin(angle) : std::cos(angle));
  };
  auto x = random_array<T>(count, n, interleaved), y = random_array<T>(count, plan.view.outputs);
  kernels.sample(plan.view, x.view(), y.view());
  expect_product("sample", x, y, entry);
  kernels.sample_adjoint(plan.view, y.view(), x.view());
  expect_product("sample_adjoint", y, x, [&](i64 k, i64 j) { return entry(j, k); });
}

// Rows in reverse order, and output i takes the sums i and i + m.
template <class T>
void check_sketch(const Kernels& kernels, i64 count, i64 height, i64 width, i64 n, bool interleaved) {
  const i64 size = height * width, m = size / 2;
  std::vector<std::int32_t> sources(height), members(size);
  for (i64 a = 0; a < height; ++a) sources[a] = (height - 1 - a) * width + a % width;
  for (i64 i = 0; i < size; ++i) members[i] = i;
  SketchPlan plan(width, m, 0, n, sources, members);
  plan.draw_records({{1, 2}, 3, 4}, baseline::target);
  const auto entry = [&](i64 j, i64 k) {
    const std::uint32_t* const record = plan.view.records + j / size * plan.view.record_words;
    const auto* const shifts = reinterpret_cast<const std::uint8_t*>(record + size / 16);
    const i64 a = height - 1 - j % size / width, lane = (j ^ a) % width;
    const auto sign = [&](i64 flip, i64 row) {
      return record[flip * size / 32 + row / 32 * width + lane] >> row % 32 & 1 ? -1 : 1;
    };
    double total = 0;
    for (i64 b : {k / width, (k + m) / width})
      if ((lane ^ shifts[b]) % width == k % width) total += sign(0, a) * hadamard_entry(a, b) * sign(1, b);
    return total / std::sqrt(height);
  };
  auto x = random_array<T>(count, n, interleaved), y = random_array<T>(count, m);
  kernels.sketch(plan.view, x.view(), y.view());
  expect_product("sketch", x, y, entry);
  kernels.sketch_adjoint(plan.view, y.view(), x.view());
  expect_product("sketch_adjoint", y, x, [&](i64 k, i64 j) { return entry(j, k); });
}

// Each window is reversed, and every third sign of eight is flipped.
template <class T>
void check_shuffle(const Kernels& kernels, i64 count, i64 size, i64 window, i64 n) {
  std::vector<std::uint16_t> sources(size);
  for (i64 i = 0; i < size; ++i) sources[i] = (i ^ (window - 1)) % window;
  const std::vector<std::uint8_t> signs(size / 8, 0b100);
  const Shuffle shuffle{n, size, window, sources.data(), signs.data()};
  auto columns = random_array<T>(count, n, true), y = random_array<T>(count, size);
  Array<T> x{count, n, false};
  kernels.copy(columns.view(), x.view());
  kernels.shuffled_fwht(shuffle, x.view(), y.view(), 1);
  expect_product("shuffled_fwht", columns, y, [&](i64 j, i64 k) {
    const i64 place = j ^ (window - 1);
    return hadamard_entry(place, k) * (place % 8 == 2 ? -1 : 1);
  });
}

// The adjoint must undo it, and the first step must be the transform of the first window.
template <class T>
void check_rotation(const Kernels& kernels, i64 count, i64 window, i64 n) {
  const std::vector<std::uint8_t> signs(6 * window / 8, 0b100);
  auto x = random_array<T>(count, n), y = x, back = x;
  kernels.rotate({n, window, 6, signs.data()}, x.view(), y.view());
  kernels.rotate_adjoint({n, window, 6, signs.data()}, y.view(), back.view());
  expect_product("rotate_adjoint", x, back, [](i64 j, i64 k) { return j == k; });
  kernels.rotate({n, window, 1, signs.data()}, x.view(), y.view());
  expect_product("rotate", x, y, [&](i64 j, i64 k) -> double {
    if (j >= window || k >= window) return j == k;
    return hadamard_entry(j, k) * (j % 8 == 2 ? -1 : 1) / std::sqrt(window);
  });
}

// With a cyclic shift as F.
template <class T>
void check_random_hadamard(const Kernels& kernels, i64 count, i64 order, i64 block) {
  const i64 n = order * block, pitch = most_combined_blocks;
  const std::vector<std::uint8_t> signs((n + 7) / 8, 0b100);
  std::vector<T> columns(order * pitch), rows = columns;
  for (i64 j = 0; j < order; ++j)
    columns[j * pitch + (j + 1) % order] = rows[(j + 1) % order * pitch + j] = std::sqrt(order);
  const RandomHadamard a{order, block, signs.data(), {columns.data(), rows.data()}, pitch};
  auto x = random_array<T>(count, n), y = x, back = x;
  kernels.random_hadamard(a, x.view(), y.view());
  expect_product("random_hadamard", x, y, [&](i64 j, i64 k) -> double {
    if ((j / block + 1) % order != k / block) return 0;
    return hadamard_entry(j % block, k % block) * (j % 8 == 2 ? -1 : 1) / std::sqrt(block);
  });
  kernels.random_hadamard_adjoint(a, y.view(), back.view());
  expect_product("random_hadamard_adjoint", x, back, [](i64 j, i64 k) { return j == k; });
}

template <class T>
void check_gradient(const Kernels& kernels, i64 rows, i64 d) {
  auto M = random_array<T>(rows, d), x = random_array<T>(1, d), b = random_array<T>(1, rows);
  std::vector<double> sums(d + 1);
  kernels.dense_gradient(M.view(), x.values.data(), b.values.data(), sums.data());
  Array<T> residuals = b, gradient = x;
  for (i64 i = 0; i < rows; ++i) {
    residuals.values[i] = -b.values[i];
    for (i64 j = 0; j < d; ++j) residuals.values[i] += M.at(i, j) * x.values[j];
  }
  gradient.values.assign(sums.begin(), sums.end() - 1);
  expect_product("dense_gradient", residuals, gradient, [&](i64 i, i64 j) { return M.at(i, j); });
}

// The rows of x, stored as a sparse matrix that leaves out nothing.
template <class T>
void check_sparse_input(const Kernels& kernels, i64 count, i64 n) {
  auto x = random_array<T>(count, n), b = random_array<T>(n, 20), y = random_array<T>(count, 20);
  Array<T> starts{1, count + 1, false}, indices{1, count * n, false}, values{1, count * n, false, x.values};
  for (i64 row = 0; row <= count; ++row) starts.values[row] = row * n;
  for (i64 e = 0; e < count * n; ++e) indices.values[e] = e % n;
  kernels.stored_columns({{20, 0, 1, {}}, b.values.data()}, {count, n, starts.view(), indices.view(), values.view()},
                         y.view());
  expect_product("stored_columns", x, y, [&](i64 j, i64 k) { return b.at(j, k); });
}

template <class T>
void check(const Kernels& kernels) {
  for (Basis basis : {Basis::hadamard, Basis::dct, Basis::dft}) {
    check_sampling<T>(kernels, basis, 300, 1024, 1000, false);
    check_sampling<T>(kernels, basis, 2, 1 << 19, 300001, false);
    check_sampling<T>(kernels, basis, 5, 1 << 18, 140001, true);
  }
  check_sketch<T>(kernels, 300, 32, 16, 1000, false);
  check_sketch<T>(kernels, 2, 128, 64, 600001, false);
  check_sketch<T>(kernels, 5, 64, 32, 140001, true);
  check_sketch<T>(kernels, 21, 64, 32, 5001, true);
  check_shuffle<T>(kernels, 300, 1024, 1024, 1000);
  check_shuffle<T>(kernels, 3, 1 << 18, 1 << 16, 140001);
  check_rotation<T>(kernels, 300, 512, 777);
  check_rotation<T>(kernels, 2, 1 << 17, 140001);
  check_random_hadamard<T>(kernels, 301, 5, 2);
  check_random_hadamard<T>(kernels, 300, 7, 16);
  check_random_hadamard<T>(kernels, 2, 5, 1 << 15);
  check_gradient<T>(kernels, 5003, 37);
  check_sparse_input<T>(kernels, 3000, 50);
  check_sparse_input<T>(kernels, 2, 50000);
  for (i64 n : {2, 256, 1 << 18}) {
    auto x = random_array<T>(3, n), out = x;
    kernels.fwht(out.view(), out.view(), 1);
    expect_product("fwht", x, out, hadamard_entry);
  }
  auto x = random_array<T>(50, 3000), b = random_array<T>(3000, 300), y = random_array<T>(50, 300);
  kernels.matmul(x.view(), b.view(), y.view());
  expect_product("matmul", x, y, [&](i64 j, i64 k) { return b.at(j, k); });

  std::vector<std::int32_t> indices(6000);
  for (i64 e = 0; e < 6000; ++e) indices[e] = e * 7 % 300;
  const Sparse sparse{300, 3000, 2, indices.data(), b.values.data()};
  const auto entry = [&](i64 j, i64 k) {
    return (indices[2 * j] == k) * b.values[2 * j] + (indices[2 * j + 1] == k) * b.values[2 * j + 1];
  };
  kernels.scatter(sparse, x.view(), y.view());
  expect_product("scatter", x, y, entry);
  kernels.gather(sparse, y.view(), x.view());
  expect_product("gather", y, x, [&](i64 k, i64 j) { return entry(j, k); });

  Array<T> normals{1, 100000, false};
  kernels.normals({{1, 2}, 3, 4}, 5, 1, normals.view());
  // From NumPy's Philox with that key and counter, by the documented formula.
  ++(std::abs(normals.values.back() - (0.9668036220129592)) < (sizeof(T) == 4 ? 1e-6 : 1e-14) ? passed : failed);
}

}  // namespace

int main() {
  for (const auto& [name, target] : usable_targets()) {
    std::printf("%s\n", name.c_str());
    set_threads(4);
    std::thread other([kernels = target->f32] { check<float>(kernels); });
    check<double>(target->f64);
    other.join();
    set_threads(3);
    check<float>(target->f32);
  }
  std::printf("%d passed, %d failed\n", passed.load(), failed.load());
  return failed != 0;
}
