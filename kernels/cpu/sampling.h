// Shares a sampled transform among threads: over rows, blocks, and segments of a long block.
// The plan alone fixes the segments, so the sums do not depend on the threads or the batch.
#pragma once
#include "fourier.h"
#include "hadamard.h"
#include "hadamard_across.h"

namespace fastjl::TARGET {

struct Segment {
  i64 group, block, index, first_step, last_step;
};

struct Schedule {
  const Sampling& plan;
  i64 segments = ceil_div(plan.last_step - plan.first_step, plan.segment_steps);
  i64 segment_elements = min(plan.segment_steps, plan.last_step - plan.first_step) * plan.step_elements;

  template <class F>
  void run(i64 groups, i64 group_rows, const F& f) const {
    const i64 per_group = plan.blocks * segments;
    parallel_items(groups * per_group, group_rows * segment_elements, [&](i64 item) {
      if (per_group == 1) return f(segment(item, 0, 0));  // 64-bit division is slow beside a short row
      f(segment(item / per_group, item % per_group / segments, item % segments));
    });
  }

  Segment segment(i64 group, i64 block, i64 index) const {
    const i64 first = plan.first_step + index * plan.segment_steps;
    return {group, block, index, first, min(plan.last_step, first + plan.segment_steps)};
  }
};

template <class T>
void store_sums(const Sampling& plan, const T* __restrict sums, const Matrix& out, i64 row, i64 block) {
  const i64 count = plan.outputs;
  const bool direct = is_direct<T>(out);
  T* __restrict to = direct ? pointer<T>(out, row, block * count) : scratch<T>(Slot::small, count);
  const T scale = T(plan.scale);
  if (const std::int32_t* order = plan.order) for (i64 i = 0; i < count; ++i) to[i] = sums[order[i]] * scale;
  else for (i64 i = 0; i < count; ++i) to[i] = sums[i] * scale;
  if (!direct) store_run(to, out, row, block * count, count);
}

template <class T>
void add_segments(const Sampling& plan, const T* partials, i64 segments, const Matrix& out) {
  parallel_items(out.rows * plan.blocks, segments * plan.sums, [&](i64 item) {
    double* const totals = scratch<double>(Slot::staged, plan.sums);
    T* const sums = scratch<T>(Slot::sums, plan.sums);
    const i64 count = plan.sums;
    clear(totals, count);
    for (i64 segment = item * segments; segment < (item + 1) * segments; ++segment)
      for (i64 i = 0; i < count; ++i) totals[i] += partials[segment * count + i];
    for (i64 i = 0; i < count; ++i) sums[i] = T(totals[i]);
    store_sums(plan, sums, out, item / plan.blocks, item % plan.blocks);
  });
}

template <class T, class Transform>
void sample_with(const Sampling& plan, const Matrix& x, const Matrix& out) {
  const Schedule schedule{plan};
  const i64 segments = schedule.segments, group = is_interleaved(x) ? Transform::group_rows(plan, x.rows) : 1;
  const SharedBuffer shared(segments > 1 ? x.rows * plan.blocks * segments * plan.sums * sizeof(T) : 0);
  T* const partials = static_cast<T*>(shared.data);
  schedule.run(ceil_div(x.rows, group), group, [&](const Segment& part) {
    const i64 row = part.group * group, rows = min(group, x.rows - row);
    T* const sums = scratch<T>(Slot::sums, rows * plan.sums);
    clear(sums, rows * plan.sums);
    Transform::forward(plan, x, row, rows, plan.first_block + part.block, part.first_step, part.last_step, sums);
    for (i64 r = 0; r < rows; ++r) {
      const i64 slot = ((row + r) * plan.blocks + part.block) * segments + part.index;
      if (partials) std::memcpy(partials + slot * plan.sums, sums + r * plan.sums, plan.sums * sizeof(T));
      else store_sums(plan, sums + r * plan.sums, out, row + r, part.block);
    }
  });
  if (partials) add_segments(plan, partials, segments, out);
}

template <class T, class Transform>
void sample_adjoint_with(const Sampling& plan, const Matrix& y, const Matrix& out) {
  Schedule{plan}.run(y.rows, 1, [&](const Segment& part) {
    const i64 count = plan.outputs;
    T* __restrict const given = scratch<T>(Slot::staged, count);
    T* __restrict const values = scratch<T>(Slot::sums, plan.sums);
    const T scale = T(plan.scale);
    load_run(y, part.group, part.block * count, count, given);
    clear(values, plan.sums);
    const std::int32_t* const order = plan.order;
    for (i64 i = 0; i < count; ++i) values[order[i]] = given[i] * scale;
    Transform::adjoint(plan, values, out, part.group, plan.first_block + part.block, part.first_step, part.last_step);
  });
}

template <class T>
void sample(const Sampling& plan, const Matrix& x, const Matrix& out) {
  using Across = HadamardAcross<T>;
  if (plan.basis != Basis::hadamard) sample_with<T, Fourier<T>>(plan, x, out);
  else if (Across::suits(x)) sample_with<T, Across>(Across::adapted(plan), x, out);
  else sample_with<T, Hadamard<T>>(plan, x, out);
}

template <class T>
void sample_adjoint(const Sampling& plan, const Matrix& y, const Matrix& out) {
  if (plan.basis == Basis::hadamard) sample_adjoint_with<T, Hadamard<T>>(plan, y, out);
  else sample_adjoint_with<T, Fourier<T>>(plan, y, out);
}

}  // namespace fastjl::TARGET
