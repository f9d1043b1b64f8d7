// Matrix products with one running sum per entry: the least accuracy that cuBLAS may give.
#include <cstddef>

namespace {

// out += a b, for C-ordered matrices.
template <class T>
void add_product(const T* a, const T* b, T* __restrict out, size_t rows, size_t terms, size_t columns) {
  for (size_t i = 0; i < rows; ++i)
    for (size_t k = 0; k < terms; ++k)
      for (size_t j = 0; j < columns; ++j) out[i * columns + j] += a[i * terms + k] * b[k * columns + j];
}

}  // namespace

extern "C" void add_float32_product(const float* a, const float* b, float* out, size_t m, size_t k, size_t n) {
  add_product(a, b, out, m, k, n);
}

extern "C" void add_float64_product(const double* a, const double* b, double* out, size_t m, size_t k, size_t n) {
  add_product(a, b, out, m, k, n);
}
