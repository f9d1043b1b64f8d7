// Loads and stores of WIDTH neighbouring numbers at once, of any type.
#include "common/rounding.cuh"

template <class T, int Count>
struct alignas(sizeof(T) * Count < 16 ? sizeof(T) * Count : 16) Piece {
  T values[Count];
};

// Reads Count numbers in pieces of Width, which lie `pitch` apart.
template <int Count, int Width = WIDTH, class T>
DEVICE void load(const T* from, int pitch, Real* v) {
  UNROLL
  for (int j = 0; j < Count; j += Width) {
    const auto piece = *(const Piece<T, Width>*)(from + j / Width * pitch);
    UNROLL
    for (int i = 0; i < Width; ++i) v[j + i] = (Real)piece.values[i];
  }
}

template <int Count, int Width = WIDTH, class T>
DEVICE void store(T* to, int pitch, const Real* v, Real factor = 1) {
  UNROLL
  for (int j = 0; j < Count; j += Width) {
    Piece<T, Width> piece;
    UNROLL
    for (int i = 0; i < Width; ++i) assign(piece.values[i], factor == 1 ? v[j + i] : factor * v[j + i]);
    *(Piece<T, Width>*)(to + j / Width * pitch) = piece;
  }
}
