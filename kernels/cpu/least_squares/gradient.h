// The step that fastjl.lstsq repeats: r = M x - b and then M^T r, in one read of M. BLAS would read it twice, and on
// blocks that fit the cache it uses one thread.
//
// `out` gets the d numbers of M^T r, and then the squared length of r. A null b stands for zeros. M's shape alone
// divides the rows into splits, so the results do not depend on the number of threads.
#pragma once
#include "common/staging.h"

namespace fastjl::TARGET {

// add(first_row, last_row, sums) adds those rows' share of the `length` sums.
template <class Add>
void sum_over_rows(i64 rows, i64 length, i64 entries, double* out, const Add& add) {
  const i64 splits = max(1, min(most_gradient_splits, entries / max(task_elements, 16 * length))), pitch = length + 16;
  const SharedBuffer shared(splits * pitch * sizeof(double));
  double* const partial_sums = static_cast<double*>(shared.data);
  parallel_for(splits, [&](i64 split) {
    clear(partial_sums + split * pitch, pitch);
    add(rows * split / splits, rows * (split + 1) / splits, partial_sums + split * pitch);
  });
  clear(out, length);
  for (i64 split = 0; split < splits; ++split)
    for (i64 j = 0; j < length; ++j) out[j] += partial_sums[split * pitch + j];
}

// Adds `Count` rows, which lie `pitch` apart, and returns their squared residuals. It prefetches the next ones.
template <int Count, class T>
INLINE double add_gradient_rows(const T* rows, i64 pitch, i64 d, const T* x, const T* b, T* __restrict sums) {
  const i64 in_vectors = d / lanes<T> * lanes<T>, ahead = max(Count * pitch * sizeof(T), most_prefetched_bytes);
  Vec<T> products[Count] = {};
  for (i64 j = 0; j < in_vectors; j += lanes<T>) {
    UNROLL
    for (int i = 0; i < Count; ++i) products[i] += load(rows + i * pitch + j) * load(x + j);
    prefetch(rows + Count * j / 2, ahead);
  }
  T residuals[Count];
  double squares = 0;
  UNROLL
  for (int i = 0; i < Count; ++i) {
    T total = 0;
    UNROLL
    for (int lane = 0; lane < lanes<T>; ++lane) total += products[i][lane];
    for (i64 j = in_vectors; j < d; ++j) total += rows[i * pitch + j] * x[j];
    residuals[i] = b ? total - b[i] : total;
    squares += double(residuals[i]) * residuals[i];
  }
  for (i64 j = 0; j < in_vectors; j += lanes<T>) {
    Vec<T> total = {};
    UNROLL
    for (int i = 0; i < Count; ++i) total += load(rows + i * pitch + j) * residuals[i];
    store(sums + j, load(sums + j) + total);
    prefetch(rows + Count * (d + j) / 2, ahead);
  }
  for (i64 j = in_vectors; j < d; ++j) {
    UNROLL
    for (int i = 0; i < Count; ++i) sums[j] += rows[i * pitch + j] * residuals[i];
  }
  return squares;
}

template <class T>
void dense_gradient(const Matrix& M, const void* given_x, const void* given_b, double* out) {
  constexpr int together = 4;
  const T *const x = static_cast<const T*>(given_x), *const b = static_cast<const T*>(given_b);
  const i64 d = M.columns, pitch = is_direct<T>(M) ? M.row_stride / i64(sizeof(T)) : d;
  sum_over_rows(M.rows, d + 1, M.rows * d, out, [&](i64 first, i64 last, double* totals) {
    T* const sums = scratch<T>(Use::sums, d);
    for (; first < last; first += terms_per_sum) {
      const i64 count = min(terms_per_sum, last - first);
      T* const rows = is_direct<T>(M) ? pointer<T>(M, first, 0) : scratch<T>(Use::staged, terms_per_sum * d);
      if (!is_direct<T>(M)) load_block(M, first, count, 0, d, rows, d);
      clear(sums, d);
      i64 i = 0;
      for (; i + together <= count; i += together)
        totals[d] += add_gradient_rows<together>(rows + i * pitch, pitch, d, x, b ? b + first + i : b, sums);
      for (; i < count; ++i)
        totals[d] += add_gradient_rows<1>(rows + i * pitch, pitch, d, x, b ? b + first + i : b, sums);
      for (i64 j = 0; j < d; ++j) totals[j] += sums[j];
    }
  });
}

// Calls add(row, indices, values, count, sums) for each row, and writes the `length` sums. M's three arrays are
// contiguous. Its values have the type T, and both kinds of index have 32 bits, or both 64.
template <class T, class Add>
void sum_over_sparse_rows(const SparseRows& M, i64 length, double* out, const Add& add) {
  const T* const values = pointer<T>(M.values, 0, 0);
  const u64 entries = M.values.columns;
  const auto run = [&](const auto* starts, const auto* indices) {
    sum_over_rows(M.rows, length, entries + M.rows, out, [=](i64 first, i64 last, double* sums) {
      for (i64 row = first; row < last; ++row) {
        const u64 begin = starts[row], end = starts[row + 1];
        if (begin > end || end > entries) refuse("the sparse matrix is damaged: a row lies outside its entries");
        add(row, indices + begin, values + begin, end - begin, sums);
      }
    });
  };
  if (M.indices.item_size == 4) run(pointer<std::int32_t>(M.starts, 0, 0), pointer<std::int32_t>(M.indices, 0, 0));
  else run(pointer<i64>(M.starts, 0, 0), pointer<i64>(M.indices, 0, 0));
}

INLINE i64 checked_index(i64 index, i64 d) {
  if (u64(index) >= u64(d)) refuse("the sparse matrix is damaged: an index is out of range");
  return index;
}

template <class T>
void sparse_gradient(const SparseRows& M, const void* given_x, const void* given_b, double* out) {
  const T *const x = static_cast<const T*>(given_x), *const b = static_cast<const T*>(given_b);
  const i64 d = M.columns;
  sum_over_sparse_rows<T>(M, d + 1, out, [=](i64 row, const auto* indices, const T* values, i64 count, double* sums) {
    double residual = b ? -b[row] : 0;
    for (i64 e = 0; e < count; ++e) residual += double(values[e]) * x[checked_index(indices[e], d)];
    for (i64 e = 0; e < count; ++e) sums[indices[e]] += values[e] * residual;
    sums[d] += residual * residual;
  });
}

// A d x d matrix whose sum with its transpose is M^T M. SciPy's product of sparse matrices takes many times as long.
template <class T>
void half_sparse_gram(const SparseRows& M, double* out) {
  const i64 d = M.columns;
  sum_over_sparse_rows<T>(M, d * d, out, [=](i64, const auto* indices, const T* values, i64 count, double* sums) {
    for (i64 e = 0; e < count; ++e) {
      double* const line = sums + checked_index(indices[e], d) * d;
      const double value = values[e];
      for (i64 earlier = 0; earlier < e; ++earlier) line[indices[earlier]] += value * values[earlier];
      line[indices[e]] += value * value / 2;
    }
  });
}

}  // namespace fastjl::TARGET
