// The operators' matrices, each with its checked tables, for dense input.
#pragma once
#include <algorithm>

#include "bindings/engine.h"
#include "common/sampling_plan.h"
#include "sketch/plan.h"

namespace fastjl {

inline Basis basis_named(const std::string& name) {
  if (name == "hadamard") return Basis::hadamard;
  if (name == "dct") return Basis::dct;
  if (name == "dft") return Basis::dft;
  throw nb::value_error("basis must be 'hadamard', 'dct' or 'dft'");
}

struct SampledTransform {
  Engine engine;
  SamplingPlan plan;

  SampledTransform(const Engine& engine, const std::string& basis, i64 size, i64 start, i64 stop, nb::handle rows,
                   nb::handle signs, double scale)
      : engine(engine),
        plan(basis_named(basis), size, start, stop, Buffer(rows).copy<i64>(Kind::i64),
             Buffer(signs).copy<std::uint8_t>(Kind::u8), scale, engine.kind == Kind::f32 ? 4 : 8, *engine.kernels) {}

  PreparedParts prepare_parts(const std::vector<Layout>& from, const Layout& to) const {
    require(plan.view.basis == Basis::hadamard && plan.view.blocks == 1, "parts need one Hadamard block");
    return engine.prepare_parts(plan.view, engine.kernels->sample_parts, from, to);
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    const Sampling& view = plan.view;
    return engine.prepare_rows(view, view.blocks * view.outputs, view.stop - view.start, engine.kernels->sample,
                               engine.kernels->sample_adjoint, from, to, adjoint);
  }
};

struct ShuffledHadamard {
  Engine engine;
  std::vector<std::uint16_t> sources;
  std::vector<std::uint8_t> signs;
  double scale;
  Shuffle view;

  ShuffledHadamard(const Engine& engine, i64 inputs, i64 window, nb::handle window_sources, nb::handle packed_signs,
                   double scale)
      : engine(engine),
        sources(Buffer(window_sources).copy<std::uint16_t>(Kind::u16)),
        signs(Buffer(packed_signs).copy<std::uint8_t>(Kind::u8)),
        scale(scale) {
    const i64 size = sources.size();
    require(16 <= window && window <= std::min<i64>(size, 1 << 16) && !(window & (window - 1)) && !(size & (size - 1)),
            "the window and the size must be powers of two, with 16 <= window <= min(size, 2**16)");
    require(1 <= inputs && inputs <= size && 8 * i64(signs.size()) == size,
            "expected a sign for each source, and no more inputs");
    require(*std::max_element(sources.begin(), sources.end()) < window, "sources must lie in range(window)");
    view = {inputs, size, window, sources.data(), signs.data()};
  }

  Prepared prepare(const Layout& from, const Layout& to) const {
    engine.expect_rows(from, view.inputs, to, view.size);
    to.expect_contiguous_rows();
    return {from.matrix, to.matrix,
            [this](const Matrix& x, const Matrix& out) { engine.kernels->shuffled_fwht(view, x, out, scale); }};
  }

  // Fuses this round with the sampled transform that follows it. The result keeps `next` alive.
  Prepared prepare_then_sample(const SampledTransform& next, const Layout& from, const Layout& to) const {
    const Sampling& plan = next.plan.view;
    require(next.engine.kernels == engine.kernels && plan.basis == Basis::hadamard && plan.size == view.window &&
                plan.start == 0 && plan.stop == view.size && view.size == view.window,
            "both rounds must be one Hadamard window, on the same engine");
    engine.expect_rows(from, view.inputs, to, plan.outputs);
    return {from.matrix, to.matrix, [this, &plan](const Matrix& x, const Matrix& out) {
              engine.kernels->shuffled_sample(view, plan, x, out, scale);
            }};
  }
};

struct SketchTransform {
  Engine engine;
  SketchPlan plan;

  SketchTransform(const Engine& engine, i64 lanes, i64 m, i64 start, i64 stop, nb::handle sources, nb::handle members,
                  u64 key_low, u64 key_high, u64 label, u64 substream)
      : engine(engine),
        plan(lanes, m, start, stop, Buffer(sources).copy<std::int32_t>(Kind::i32),
             Buffer(members).copy<std::int32_t>(Kind::i32)) {
    without_gil([&] { plan.draw_records({{key_low, key_high}, label, substream}, *engine.target); });
  }

  PreparedParts prepare_parts(const std::vector<Layout>& from, const Layout& to) const {
    return engine.prepare_parts(plan.view, engine.kernels->sketch_parts, from, to);
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    const Sketch& view = plan.view;
    return engine.prepare_rows(view, view.outputs, view.stop - view.start, engine.kernels->sketch,
                               engine.kernels->sketch_adjoint, from, to, adjoint);
  }
};

struct RotationTransform {
  Engine engine;
  std::vector<std::uint8_t> signs;
  Rotation view;

  RotationTransform(const Engine& engine, i64 n, nb::handle packed_signs)
      : engine(engine), signs(Buffer(packed_signs).copy<std::uint8_t>(Kind::u8)) {
    require(64 <= n && n <= i64(1) << 30, "n must be from 64 to 2**30");
    const i64 window = i64(1) << (63 - __builtin_clzll(n)), bits = 8 * signs.size();
    require(bits > 0 && bits % (2 * window) == 0, "expected the signs of an even number of windows");
    view = {n, window, bits / window, signs.data()};
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    return engine.prepare_rows(view, view.n, view.n, engine.kernels->rotate, engine.kernels->rotate_adjoint, from, to,
                               adjoint);
  }
};

struct SparseMatrix {
  Engine engine;
  std::vector<std::int32_t> indices;
  std::vector<float> singles;
  std::vector<double> doubles;
  Sparse view;

  SparseMatrix(const Engine& engine, i64 rows, i64 width, nb::handle row_indices, nb::handle values)
      : engine(engine), indices(Buffer(row_indices).copy<std::int32_t>(Kind::i32)) {
    const bool single = engine.kind == Kind::f32;
    if (single) singles = Buffer(values).copy<float>(Kind::f32);
    else doubles = Buffer(values).copy<double>(Kind::f64);
    const i64 count = indices.size();
    if (width < 1 || count < width || count % width || i64(singles.size() + doubles.size()) != count)
      throw nb::value_error("expected as many values as indices, `width` of each per column");
    if (rows > INT32_MAX ||
        !std::all_of(indices.begin(), indices.end(), [&](i64 row) { return 0 <= row && row < rows; }))
      throw nb::value_error("indices must lie in range(rows), with rows under 2**31");
    view = {rows, count / width, width, indices.data(),
            single ? static_cast<const void*>(singles.data()) : doubles.data()};
  }

  // The columns from `start` up to `stop` of fastjl.sparse_sign.
  SparseMatrix(const Engine& engine, i64 rows, i64 width, i64 start, i64 stop, u64 key_low, u64 key_high, u64 label,
               u64 substream)
      : engine(engine) {
    require(1 <= width && width <= 1 << 14 && width <= rows && rows <= INT32_MAX,
            "width must be from 1 to min(rows, 2**14), with rows under 2**31");
    require(0 <= start && start < stop && stop <= i64(1) << 48, "columns must satisfy 0 <= start < stop <= 2**48");
    view = {rows, stop - start, width, nullptr, nullptr, {{key_low, key_high}, label, substream}, start};
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    return engine.prepare_rows(view, view.rows, view.columns, engine.kernels->scatter, engine.kernels->gather, from, to,
                               adjoint);
  }
};

}  // namespace fastjl
