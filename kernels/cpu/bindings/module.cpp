// The Python module. Every array is checked in this folder, so that no call can reach outside it. Only prepared
// calls trust their caller.
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bindings/gradient.h"
#include "bindings/matrices.h"
#include "bindings/random_hadamard.h"
#include "bindings/sparse_input.h"

using namespace fastjl;

namespace {

void philox_blocks(u64 key_low, u64 key_high, u64 label, u64 substream, nb::handle blocks, nb::handle out) {
  const std::vector<u64> counters = Buffer(blocks).copy<u64>(Kind::u64);
  const Buffer to(out, Buffer::write);
  to.expect_kind(Kind::u64);
  to.expect_shape(1, 4 * counters.size());
  to.expect_contiguous_rows();
  u64* const words = reinterpret_cast<u64*>(to.matrix.data);
  without_gil([&] {
    baseline::target.philox_blocks({{key_low, key_high}, label, substream}, counters.data(), counters.size(), words);
  });
}

}  // namespace

NB_MODULE(_native, module) {
  nb::set_leak_warnings(false);  // operators in a user's globals may outlive the module
  set_interrupt_poll(signal_raised);
  module.def("usable_kernels", [] {
    std::vector<std::string> names;
    for (const auto& usable : usable_targets()) names.push_back(usable.first);
    return names;
  });
  module.def("set_threads", [](int count) {
    if (count < 1 || count > 4096) throw nb::value_error("the thread count must be from 1 to 4096");
    set_threads(count);
  });
  module.def("philox_blocks", philox_blocks);
  nb::object array_type = nb::module_::import_("numpy").attr("ndarray");
  numpy_array_type = reinterpret_cast<PyTypeObject*>(array_type.release().ptr());
  module.def("address_of", address_of);
  nb::class_<Layout>(module, "Layout").def(nb::init<i64, i64, i64, i64, int, const char*>());
  nb::class_<Prepared>(module, "Prepared")
      .def("run", &Prepared::run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
  nb::class_<PreparedParts>(module, "PreparedParts")
      .def("run", &PreparedParts::run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
  nb::class_<Engine>(module, "Engine")
      .def(nb::init<const std::string&, int>())
      .def("prepare_fwht", &Engine::prepare_fwht)
      .def("prepare_matmul", &Engine::prepare_matmul, nb::keep_alive<0, 3>())
      .def("multiply_stacks", &Engine::multiply_stacks)
      .def("prepare_copy", &Engine::prepare_copy)
      .def("prepare_multiple", &Engine::prepare_multiple, nb::keep_alive<0, 3>())
      .def("dense_gradient", dense_gradient, nb::arg(), nb::arg(), nb::arg().none(), nb::arg())
      .def("sparse_gradient", sparse_gradient, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg())
      .def("half_sparse_gram", half_sparse_gram)
      .def("normals", &Engine::normals)
      .def("read_all", &Engine::read_all);
  nb::class_<SampledTransform>(module, "SampledTransform")
      .def(nb::init<const Engine&, const std::string&, i64, i64, i64, nb::handle, nb::handle, double>())
      .def("prepare_parts", &SampledTransform::prepare_parts, nb::keep_alive<0, 1>())
      .def("prepare", &SampledTransform::prepare, nb::keep_alive<0, 1>());
  nb::class_<ShuffledHadamard>(module, "ShuffledHadamard")
      .def(nb::init<const Engine&, i64, i64, nb::handle, nb::handle, double>())
      .def("prepare", &ShuffledHadamard::prepare, nb::keep_alive<0, 1>())
      .def("prepare_then_sample", &ShuffledHadamard::prepare_then_sample, nb::keep_alive<0, 1>(),
           nb::keep_alive<0, 2>());
  nb::class_<SketchTransform>(module, "SketchTransform")
      .def(nb::init<const Engine&, i64, i64, i64, i64, nb::handle, nb::handle, u64, u64, u64, u64>())
      .def("prepare_parts", &SketchTransform::prepare_parts, nb::keep_alive<0, 1>())
      .def("prepare", &SketchTransform::prepare, nb::keep_alive<0, 1>());
  nb::class_<RotationTransform>(module, "RotationTransform")
      .def(nb::init<const Engine&, i64, nb::handle>())
      .def("prepare", &RotationTransform::prepare, nb::keep_alive<0, 1>());
  nb::class_<RandomHadamardTransform>(module, "RandomHadamardTransform")
      .def(nb::init<const Engine&, i64, i64, nb::handle, nb::handle>())
      .def("prepare", &RandomHadamardTransform::prepare, nb::keep_alive<0, 1>());
  nb::class_<ColumnProduct>(module, "ColumnProduct")
      .def(nb::init<const Engine&, i64, i64, i64>())
      .def("use_sketch", &ColumnProduct::use_sketch)
      .def("use_sparse_signs", &ColumnProduct::use_sparse_signs)
      .def("use_hadamard", &ColumnProduct::use_hadamard)
      .def("use_stored", &ColumnProduct::use_stored)
      .def("forward", &ColumnProduct::forward);
  nb::class_<SparseMatrix>(module, "SparseMatrix")
      .def(nb::init<const Engine&, i64, i64, nb::handle, nb::handle>())
      .def(nb::init<const Engine&, i64, i64, i64, i64, u64, u64, u64, u64>())
      .def("prepare", &SparseMatrix::prepare, nb::keep_alive<0, 1>());
}
