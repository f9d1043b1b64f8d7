// Input that lies in several arrays, the parts, whose concatenation along the columns is the points.
//
// common/gather_parts.cu first lists where each tile is. Most tiles lie inside one part, and are read there. It copies
// the others into one buffer. So the main kernel sees only whole tiles, each of a single type.
#include "common/layout.cuh"

// KINDS has a bit for each `Kind` that a tile may have. It is 0 if the input is a single array.
#ifndef KINDS
#define KINDS 0
#endif

struct alignas(16) TileSource {
  u64 address;
  // 16 times the stride between rows in bytes, plus the `Kind`.
  i64 stride_and_kind;

  DEVICE char* row(i64 index) const {
    return (char*)__cvta_global_to_generic(address + index * (stride_and_kind >> 4));
  }
  DEVICE u32 kind() const { return stride_and_kind & 15; }
};

// Calls visit(T()), where T is the type of that kind. A single kind costs no branch.
template <class Visit>
DEVICE void with_type(u32 kind, Visit visit) {
#define IF_IT_IS(Name, T)          \
  if constexpr (KINDS >> Name & 1) \
    if (KINDS >> Name == 1 || kind == Name) return visit(T());
  IF_IT_IS(F32, float)
  IF_IT_IS(F64, double)
  IF_IT_IS(F16, Half)
  IF_IT_IS(BF16, Bfloat)
  IF_IT_IS(BOOL, u8)
  IF_IT_IS(I8, i8)
  IF_IT_IS(U8, u8)
  IF_IT_IS(I16, short)
  IF_IT_IS(U16, u16)
  IF_IT_IS(I32, int)
  IF_IT_IS(U32, u32)
  IF_IT_IS(I64, i64)
  IF_IT_IS(U64, u64)
#undef IF_IT_IS
}
