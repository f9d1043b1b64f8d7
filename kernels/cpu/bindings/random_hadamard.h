// The checked tables of fastjl.random_hadamard.
#pragma once
#include "bindings/engine.h"

namespace fastjl {

struct RandomHadamardTransform {
  Engine engine;
  std::vector<std::uint8_t> signs;
  std::vector<float> singles;
  std::vector<double> doubles;
  RandomHadamard view;

  // `factor` has the entries of F, row after row.
  RandomHadamardTransform(const Engine& engine, i64 order, i64 block, nb::handle packed_signs, nb::handle factor)
      : engine(engine), signs(Buffer(packed_signs).copy<std::uint8_t>(Kind::u8)) {
    const std::vector<double> entries = Buffer(factor).copy<double>(Kind::f64);
    require(1 <= order && order < 256 && i64(entries.size()) == order * order, "expected a square of order under 256");
    require(1 <= block && block <= i64(1) << 30 && !(block & (block - 1)), "block must be a power of two up to 2**30");
    require(8 * i64(signs.size()) >= order * block, "expected a sign for each number");
    const i64 pitch = (order + most_combined_blocks - 1) / most_combined_blocks * most_combined_blocks;
    const auto arrange = [&](auto& table) {
      table.resize(2 * order * pitch);
      for (i64 i = 0; i < order; ++i)
        for (i64 j = 0; j < order; ++j) table[j * pitch + i] = table[(order + i) * pitch + j] = entries[i * order + j];
      view = {order, block, signs.data(), {table.data(), table.data() + order * pitch}, pitch};
    };
    engine.kind == Kind::f32 ? arrange(singles) : arrange(doubles);
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    const i64 n = view.order * view.block;
    return engine.prepare_rows(view, n, n, engine.kernels->random_hadamard, engine.kernels->random_hadamard_adjoint,
                               from, to, adjoint);
  }
};

}  // namespace fastjl
