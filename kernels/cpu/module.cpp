// The Python bindings. Every array is checked here, so that no call can reach outside it. Only
// `Prepared` trusts its caller.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <unistd.h>

#include <algorithm>
#include <deque>
#include <exception>
#include <functional>
#include <optional>

#include "buffer.h"
#include "common/require.h"
#include "common/runtime.h"
#include "common/sampling_plan.h"
#include "simd/dispatch.h"
#include "sketch/plan.h"

namespace nb = nanobind;
using namespace fastjl;

namespace {

thread_local PyThreadState* released_state;

// If the interpreter is shutting down, PyEval_RestoreThread ends a daemon thread by unwinding its stack. Unwinding
// through nanobind would abort the process, so such a thread sleeps until the process exits.
void take_gil(PyThreadState* state) {
  try {
    PyEval_RestoreThread(state);
  } catch (...) {
    for (;;) pause();
  }
}

template <class F>
void without_gil(const F& work) {
  std::exception_ptr error;
  PyThreadState* const state = released_state = PyEval_SaveThread();
  try {
    work();
  } catch (...) {
    error = std::current_exception();
  }
  take_gil(state);
  if (error && PyErr_Occurred()) throw nb::python_error();  // from a signal handler
  if (error) std::rethrow_exception(error);
}

bool signal_raised() {
  take_gil(released_state);
  const bool raised = PyErr_CheckSignals() != 0;
  released_state = PyEval_SaveThread();
  return raised;
}

Buffer::Access reading(bool bfloat16) { return bfloat16 ? Buffer::read_bfloat16 : Buffer::read; }

Basis basis_named(const std::string& name) {
  if (name == "hadamard") return Basis::hadamard;
  if (name == "dct") return Basis::dct;
  if (name == "dft") return Basis::dft;
  throw nb::value_error("basis must be 'hadamard', 'dct' or 'dft'");
}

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

// A kernel bound to an input and an output layout that have already been checked. The caller of `run` guarantees that
// the memory has those layouts, and that the output is writable.
struct Prepared {
  Matrix from, to;
  std::function<void(const Matrix&, const Matrix&)> kernel;

  // x and out are each an address or an array. The last two arguments, a work array and a stream, are for GPUs.
  void run(nb::handle x, nb::handle out, nb::handle, nb::handle) const {
    std::optional<HeldBuffer> input, output;
    Matrix source = from, target = to;
    source.data = address_of(x, input);
    target.data = out.is(x) ? source.data : address_of(out, output);
    without_gil([&] { kernel(source, target); });
  }

  static char* address_of(nb::handle memory, std::optional<HeldBuffer>& held) {
    PyObject* const object = memory.ptr();
    void* const address =
        PyLong_Check(object) ? PyLong_AsVoidPtr(object) : held.emplace(memory, PyBUF_STRIDES).view.buf;
    if (!address) throw nb::value_error("the array has no memory");
    return static_cast<char*>(address);
  }
};

// The kernels of one instruction set in one precision.
struct Engine {
  const Target* target = nullptr;
  const Kernels* kernels;
  Kind kind;

  Engine(const std::string& name, int item_size) {
    for (const auto& usable : usable_targets())
      if (usable.first == name) target = usable.second;
    if (!target) throw nb::value_error("this CPU has no such kernel");
    if (item_size != 4 && item_size != 8) throw nb::value_error("item_size must be 4 or 8");
    kernels = item_size == 4 ? &target->f32 : &target->f64;
    kind = item_size == 4 ? Kind::f32 : Kind::f64;
  }

  void expect_rows(const Layout& from, i64 x_columns, const Layout& to, i64 out_columns) const {
    from.expect_shape(from.matrix.rows, x_columns);
    to.expect_shape(from.matrix.rows, out_columns);
    to.expect_kind(kind);
  }

  // Runs kernel(x, out) after checking that they hold as many rows, of these lengths.
  template <class Kernel>
  void map_rows(nb::handle x, i64 x_columns, bool bfloat16, nb::handle out, i64 out_columns,
                const Kernel& kernel) const {
    const Buffer from(x, reading(bfloat16)), to(out, Buffer::write);
    expect_rows(from, x_columns, to, out_columns);
    if (from.matrix.rows > 0) without_gil([&] { kernel(from.matrix, to.matrix); });
  }

  // Does the checks of map_rows once, and binds `forward` or `backward` to the layouts. The matrix has shape (m, n).
  template <class View, class Kernel>
  Prepared prepare_rows(const View& view, i64 m, i64 n, Kernel forward, Kernel backward, const Layout& from,
                        const Layout& to, bool adjoint) const {
    expect_rows(from, adjoint ? m : n, to, adjoint ? n : m);
    const Kernel kernel = adjoint ? backward : forward;
    return {from.matrix, to.matrix, [&view, kernel](const Matrix& x, const Matrix& out) { kernel(view, x, out); }};
  }

  // As map_rows, for input in parts. Each is a tuple (first column in the input, array, whether it is bfloat16).
  template <class Kernel>
  void map_parts(const Steps& plan, nb::list parts, nb::handle out, const Kernel& kernel) const {
    const Buffer to(out, Buffer::write);
    to.expect_shape(to.matrix.rows, plan.outputs);
    to.expect_kind(kind);
    std::deque<Buffer> buffers;
    std::vector<Part> list;
    for (nb::handle part : parts) {
      const auto [first, array, bfloat16] = nb::cast<std::tuple<i64, nb::object, bool>>(part);
      const Matrix& matrix = buffers.emplace_back(array, reading(bfloat16)).matrix;
      buffers.back().expect_shape(to.matrix.rows, matrix.columns);
      const i64 taken = list.empty() ? 0 : list.back().stop - plan.start;
      if (first < taken || matrix.columns < 1 || matrix.columns > plan.stop - plan.start - first)
        throw nb::value_error("parts must follow each other within the columns");
      list.push_back({matrix, plan.start + first, plan.start + first + matrix.columns});
    }
    if (to.matrix.rows > 0) without_gil([&] { kernel({list.data(), i64(list.size()), to.matrix.rows}, to.matrix); });
  }

  Prepared prepare_fwht(const Layout& from, const Layout& to, double scale) const {
    const i64 n = from.matrix.columns;
    if (n < 1 || (n & (n - 1))) throw nb::value_error("the length must be a power of two");
    expect_rows(from, n, to, n);
    to.expect_contiguous_rows();
    const auto fwht = kernels->fwht;
    return {from.matrix, to.matrix, [fwht, scale](const Matrix& x, const Matrix& out) { fwht(x, out, scale); }};
  }

  void fwht(nb::handle x, nb::handle out, double scale, bool bfloat16) const {
    const Buffer from(x, reading(bfloat16)), to(out, Buffer::write);
    const Prepared prepared = prepare_fwht(from, to, scale);
    without_gil([&] { prepared.kernel(from.matrix, to.matrix); });
  }

  // The result keeps `b` alive.
  Prepared prepare_matmul(const Layout& from, nb::handle b, const Layout& to) const {
    const Matrix right = Buffer(b).matrix;
    if (right.columns < 1) throw nb::value_error("the matrix has no columns");
    expect_rows(from, right.rows, to, right.columns);
    const auto matmul = kernels->matmul;
    return {from.matrix, to.matrix, [matmul, right](const Matrix& x, const Matrix& out) { matmul(x, right, out); }};
  }

  void matmul(nb::handle x, nb::handle b, nb::handle out, bool bfloat16) const {
    const Buffer right(b);
    if (right.matrix.columns < 1) throw nb::value_error("the matrix has no columns");
    map_rows(x, right.matrix.rows, bfloat16, out, right.matrix.columns,
             [&](const Matrix& from, const Matrix& to) { kernels->matmul(from, right.matrix, to); });
  }

  void multiply_stacks(nb::handle a, nb::handle b, nb::handle out, double scale, bool adds) const {
    const StackBuffer left(a, kind, false), right(b, kind, false), to(out, kind, true);
    left.expect_shape(to.matrix.rows, right.matrix.rows);
    right.expect_shape(left.matrix.columns, to.matrix.columns);
    to.expect_contiguous_rows();
    for (int axis : {0, 1})
      require(left.stack.count[axis] == to.stack.count[axis] && right.stack.count[axis] == to.stack.count[axis],
              "the stacks must hold as many matrices");
    require(to.matrix.rows > 0 && to.matrix.columns > 0 && left.matrix.columns > 0, "the matrices must not be empty");
    if (to.stack.count[0] > 0 && to.stack.count[1] > 0)
      without_gil([&] { kernels->multiply_stacks(left.stack, right.stack, to.stack, scale, adds); });
  }

  void copy(nb::handle x, nb::handle out, bool bfloat16) const {
    const Buffer to(out, Buffer::write);
    to.expect_contiguous_rows();
    map_rows(x, to.matrix.columns, bfloat16, out, to.matrix.columns, kernels->copy);
  }

  void normals(u64 key_low, u64 key_high, u64 label, u64 substream, u64 first, double scale, nb::handle out) const {
    const Buffer to(out, Buffer::write);
    to.expect_kind(kind);
    to.expect_shape(1, to.matrix.columns);
    without_gil([&] { kernels->normals({{key_low, key_high}, label, substream}, first, scale, to.matrix); });
  }

  double read_all(nb::handle x) const {
    const Buffer from(x);
    from.expect_kind(Kind::f32);
    from.expect_shape(1, from.matrix.columns);
    from.expect_contiguous_rows();
    double total = 0;
    without_gil([&] { total = target->read_all(from.matrix); });
    return total;
  }
};

struct SampledTransform {
  Engine engine;
  SamplingPlan plan;

  SampledTransform(const Engine& engine, const std::string& basis, i64 size, i64 start, i64 stop, nb::handle rows,
                   nb::handle signs, double scale)
      : engine(engine),
        plan(basis_named(basis), size, start, stop, Buffer(rows).copy<i64>(Kind::i64),
             Buffer(signs).copy<std::uint8_t>(Kind::u8), scale, engine.kind == Kind::f32 ? 4 : 8, *engine.kernels) {}

  void forward(nb::handle x, nb::handle out, bool bfloat16) const {
    const Sampling& view = plan.view;
    engine.map_rows(x, view.stop - view.start, bfloat16, out, view.blocks * view.outputs,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->sample(view, from, to); });
  }

  void forward_parts(nb::list parts, nb::handle out) const {
    const Sampling& view = plan.view;
    if (view.basis != Basis::hadamard || view.blocks != 1) throw nb::value_error("parts need one Hadamard block");
    engine.map_parts(view, parts, out,
                     [&](const Parts& from, const Matrix& to) { engine.kernels->sample_parts(view, from, to); });
  }

  void adjoint(nb::handle y, nb::handle out, bool bfloat16) const {
    const Sampling& view = plan.view;
    engine.map_rows(y, view.blocks * view.outputs, bfloat16, out, view.stop - view.start,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->sample_adjoint(view, from, to); });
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
  Shuffle view;

  ShuffledHadamard(const Engine& engine, i64 inputs, i64 window, nb::handle window_sources, nb::handle packed_signs)
      : engine(engine),
        sources(Buffer(window_sources).copy<std::uint16_t>(Kind::u16)),
        signs(Buffer(packed_signs).copy<std::uint8_t>(Kind::u8)) {
    const i64 size = sources.size();
    require(16 <= window && window <= std::min<i64>(size, 1 << 16) && !(window & (window - 1)) && !(size & (size - 1)),
            "the window and the size must be powers of two, with 16 <= window <= min(size, 2**16)");
    require(1 <= inputs && inputs <= size && 8 * i64(signs.size()) == size,
            "expected a sign for each source, and no more inputs");
    require(*std::max_element(sources.begin(), sources.end()) < window, "sources must lie in range(window)");
    view = {inputs, size, window, sources.data(), signs.data()};
  }

  void forward(nb::handle x, nb::handle out, double scale, bool bfloat16) const {
    Buffer(out, Buffer::write).expect_contiguous_rows();
    engine.map_rows(x, view.inputs, bfloat16, out, view.size, [&](const Matrix& from, const Matrix& to) {
      engine.kernels->shuffled_fwht(view, from, to, scale);
    });
  }

  // Fuses this round with the sampled transform that follows it. The result keeps `next` alive.
  Prepared prepare_then_sample(const SampledTransform& next, const Layout& from, const Layout& to, double scale) const {
    const Sampling& plan = next.plan.view;
    require(next.engine.kernels == engine.kernels && plan.basis == Basis::hadamard && plan.size == view.window &&
                plan.start == 0 && plan.stop == view.size && view.size == view.window,
            "both rounds must be one Hadamard window, on the same engine");
    engine.expect_rows(from, view.inputs, to, plan.outputs);
    return {from.matrix, to.matrix, [this, &plan, scale](const Matrix& x, const Matrix& out) {
              engine.kernels->shuffled_sample(view, plan, x, out, scale);
            }};
  }

  void then_sample(const SampledTransform& next, nb::handle x, nb::handle out, double scale, bool bfloat16) const {
    const Buffer from(x, reading(bfloat16)), to(out, Buffer::write);
    const Prepared prepared = prepare_then_sample(next, from, to, scale);
    if (from.matrix.rows > 0) without_gil([&] { prepared.kernel(from.matrix, to.matrix); });
  }
};

struct SketchTransform {
  Engine engine;
  std::optional<SketchPlan> plan;

  SketchTransform(const Engine& engine, i64 lanes, i64 m, i64 start, i64 stop, nb::handle sources, nb::handle members,
                  u64 key_low, u64 key_high, u64 label, u64 substream)
      : engine(engine) {
    auto source_list = Buffer(sources).copy<std::int32_t>(Kind::i32);
    auto member_list = Buffer(members).copy<std::int32_t>(Kind::i32);
    const Stream stream{{key_low, key_high}, label, substream};
    without_gil([&] {
      plan.emplace(lanes, m, start, stop, std::move(source_list), std::move(member_list), stream, *engine.target);
    });
  }

  void forward(nb::handle x, nb::handle out, bool bfloat16) const {
    const Sketch& view = plan->view;
    engine.map_rows(x, view.stop - view.start, bfloat16, out, view.outputs,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->sketch(view, from, to); });
  }

  void forward_parts(nb::list parts, nb::handle out) const {
    const Sketch& view = plan->view;
    engine.map_parts(view, parts, out,
                     [&](const Parts& from, const Matrix& to) { engine.kernels->sketch_parts(view, from, to); });
  }

  void adjoint(nb::handle y, nb::handle out, bool bfloat16) const {
    const Sketch& view = plan->view;
    engine.map_rows(y, view.outputs, bfloat16, out, view.stop - view.start,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->sketch_adjoint(view, from, to); });
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    const Sketch& view = plan->view;
    return engine.prepare_rows(view, view.outputs, view.stop - view.start, engine.kernels->sketch,
                               engine.kernels->sketch_adjoint, from, to, adjoint);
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

  void forward(nb::handle x, nb::handle out, bool bfloat16) const {
    engine.map_rows(x, view.columns, bfloat16, out, view.rows,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->scatter(view, from, to); });
  }

  void adjoint(nb::handle y, nb::handle out, bool bfloat16) const {
    engine.map_rows(y, view.rows, bfloat16, out, view.columns,
                    [&](const Matrix& from, const Matrix& to) { engine.kernels->gather(view, from, to); });
  }

  Prepared prepare(const Layout& from, const Layout& to, bool adjoint) const {
    return engine.prepare_rows(view, view.rows, view.columns, engine.kernels->scatter, engine.kernels->gather, from, to,
                               adjoint);
  }
};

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
  nb::class_<Layout>(module, "Layout").def(nb::init<i64, i64, i64, i64, int, const char*>());
  nb::class_<Prepared>(module, "Prepared")
      .def("run", &Prepared::run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none());
  nb::class_<Engine>(module, "Engine")
      .def(nb::init<const std::string&, int>())
      .def("fwht", &Engine::fwht)
      .def("prepare_fwht", &Engine::prepare_fwht)
      .def("prepare_matmul", &Engine::prepare_matmul, nb::keep_alive<0, 3>())
      .def("matmul", &Engine::matmul)
      .def("multiply_stacks", &Engine::multiply_stacks)
      .def("copy", &Engine::copy)
      .def("normals", &Engine::normals)
      .def("read_all", &Engine::read_all);
  nb::class_<SampledTransform>(module, "SampledTransform")
      .def(nb::init<const Engine&, const std::string&, i64, i64, i64, nb::handle, nb::handle, double>())
      .def("forward", &SampledTransform::forward)
      .def("forward_parts", &SampledTransform::forward_parts)
      .def("prepare", &SampledTransform::prepare, nb::keep_alive<0, 1>())
      .def("adjoint", &SampledTransform::adjoint);
  nb::class_<ShuffledHadamard>(module, "ShuffledHadamard")
      .def(nb::init<const Engine&, i64, i64, nb::handle, nb::handle>())
      .def("forward", &ShuffledHadamard::forward)
      .def("prepare_then_sample", &ShuffledHadamard::prepare_then_sample, nb::keep_alive<0, 1>(),
           nb::keep_alive<0, 2>())
      .def("then_sample", &ShuffledHadamard::then_sample);
  nb::class_<SketchTransform>(module, "SketchTransform")
      .def(nb::init<const Engine&, i64, i64, i64, i64, nb::handle, nb::handle, u64, u64, u64, u64>())
      .def("forward", &SketchTransform::forward)
      .def("forward_parts", &SketchTransform::forward_parts)
      .def("prepare", &SketchTransform::prepare, nb::keep_alive<0, 1>())
      .def("adjoint", &SketchTransform::adjoint);
  nb::class_<SparseMatrix>(module, "SparseMatrix")
      .def(nb::init<const Engine&, i64, i64, nb::handle, nb::handle>())
      .def(nb::init<const Engine&, i64, i64, i64, i64, u64, u64, u64, u64>())
      .def("forward", &SparseMatrix::forward)
      .def("prepare", &SparseMatrix::prepare, nb::keep_alive<0, 1>())
      .def("adjoint", &SparseMatrix::adjoint);
}
