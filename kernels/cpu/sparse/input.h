// Products with sparse input, at a cost that follows its non-zeros:
//
//   out[i] = sum over the stored entries (j, value) of row i of  value * (column j of the operator)
//
// The input is in CSR form. Its indices may repeat and come in any order. An `Adder` from sparse/columns.h makes the
// operator's columns for a batch of entries, and adds them to one row's sums.
//
// A *step* is as many entries as can be summed in the working precision. A row's steps are added in double precision.
// A very long row is divided among threads in *splits* of a few steps. Both lengths depend only on the operator, so
// neither the thread count nor the other rows can change a result.
#pragma once
#include "sparse/columns.h"

namespace fastjl::TARGET {

struct EntryRange {
  i64 first, last;

  INLINE EntryRange(i64 first, i64 last) : first(first), last(last) {}

  INLINE EntryRange(const SparseRows& x, i64 row) {
    i64 ends[2];
    load_row(x.starts, 0, row, 2, ends);
    first = ends[0], last = ends[1];
    if (first < 0 || last < first || last > x.indices.columns) refuse("the sparse matrix is damaged: check its indptr");
  }

  INLINE i64 length() const { return last - first; }
  INLINE EntryRange part(i64 index, i64 size) const {
    return {first + index * size, min(last, first + (index + 1) * size)};
  }
};

// What one thread needs to sum rows.
template <class T, class Adder>
class RowSums {
 public:
  template <class Columns>
  RowSums(const Columns& a, const SparseRows& x)
      : x_(x),
        first_column_(a.first_column),
        scale_(a.scale),
        m_(a.m),
        costs_(Adder::costs(a)),
        adder_(a),
        sums_(scratch<T>(Use::sums, costs_.sums)) {}

  void add_to(double* totals, EntryRange entries) {
    for (i64 step = 0; step * costs_.step < entries.length(); ++step) {
      sum_step(entries.part(step, costs_.step));
      for (i64 i = 0; i < costs_.sums; ++i) totals[i] += sums_[i];
    }
  }

  void write_row(EntryRange entries, const Matrix& out, i64 row) {
    if (entries.length() <= costs_.step) return sum_step(entries), write_sums(out, row);
    double* const totals = scratch<double>(Use::order, costs_.sums);
    clear(totals, costs_.sums);
    add_to(totals, entries);
    write_totals(totals, out, row);
  }

  void write_totals(const double* totals, const Matrix& out, i64 row) {
    for (i64 i = 0; i < costs_.sums; ++i) sums_[i] = T(totals[i]);
    write_sums(out, row);
  }

 private:
  void sum_step(EntryRange entries) {
    clear(sums_, costs_.sums);
    i64 columns[most_batched_entries];
    T values[most_batched_entries];
    for (i64 first = entries.first; first < entries.last; first += adder_.batch) {
      const i64 count = min(adder_.batch, entries.last - first);
      load_row(x_.indices, 0, first, count, columns);
      load_row(x_.values, 0, first, count, values);
      u64 largest = 0;
      for (i64 e = 0; e < count; ++e) {
        largest = u64(columns[e]) > largest ? columns[e] : largest;
        columns[e] = u64(columns[e]) + first_column_, values[e] *= scale_;
      }
      if (largest >= u64(x_.columns)) refuse("the sparse matrix is damaged: an index lies outside it");
      adder_.add(columns, values, count, sums_);
    }
  }

  void write_sums(const Matrix& out, i64 row) { store_row(adder_.outputs(sums_), out, row, 0, m_); }

  const SparseRows& x_;
  const i64 first_column_;
  const T scale_;
  const i64 m_;
  const ColumnCosts costs_;
  Adder adder_;
  T* const sums_;
};

template <class T, class Adder, class Columns>
void multiply_long_row(const Columns& a, const SparseRows& x, i64 split, const Matrix& out, i64 row) {
  const EntryRange entries(x, row);
  const i64 sums = Adder::costs(a).sums, splits = ceil_div(entries.length(), split),
            at_once = min(splits, 2 * threads());
  const SharedBuffer shared((at_once + 1) * sums * sizeof(double));
  double *const totals = static_cast<double*>(shared.data), *const partial_sums = totals + sums;
  clear(totals, sums);
  for (i64 first = 0; first < splits; first += at_once) {
    const i64 count = min(at_once, splits - first);
    clear(partial_sums, count * sums);
    parallel_for(
        count, [&](i64 i) { RowSums<T, Adder>(a, x).add_to(partial_sums + i * sums, entries.part(first + i, split)); });
    for (i64 i = 0; i < count; ++i)
      for (i64 k = 0; k < sums; ++k) totals[k] += partial_sums[i * sums + k];
  }
  RowSums<T, Adder>(a, x).write_totals(totals, out, row);
}

template <class T, template <class> class AnyAdder, class Columns>
void multiply_sparse_rows(const Columns& a, const SparseRows& x, const Matrix& out) {
  using Adder = AnyAdder<T>;
  const ColumnCosts costs = Adder::costs(a);
  const i64 split = steps_per_sparse_split * costs.step;
  const i64 grain = ceil_div(4 * task_elements, x.indices.columns / x.rows * costs.per_entry + costs.sums);
  bool has_long_rows = false;
  parallel_for(ceil_div(x.rows, grain), [&](i64 task) {
    RowSums<T, Adder> sums(a, x);
    for (i64 row = task * grain; row < min(x.rows, (task + 1) * grain); ++row) {
      const EntryRange entries(x, row);
      if (entries.length() <= split) sums.write_row(entries, out, row);
      else __atomic_store_n(&has_long_rows, true, __ATOMIC_RELAXED);
    }
  });
  for (i64 row = 0; has_long_rows && row < x.rows; ++row)
    if (EntryRange(x, row).length() > split) multiply_long_row<T, Adder>(a, x, split, out, row);
}

}  // namespace fastjl::TARGET
