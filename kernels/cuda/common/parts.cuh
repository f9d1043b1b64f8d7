// Input that lies in several arrays, which side by side are the points.
//
// common/gather_parts.cu tells a kernel where each tile is. Most lie within one part, and are read there.
// The others it copies together first. So the kernel sees only whole tiles, each of a single type.
#include "common/layout.cuh"

// A bit for each `Kind` that a tile may have. With none, the input is one array.
#ifndef KINDS
#define KINDS 0
#endif

struct alignas(16) TileSource {
  u64 address;
  i64 stride_and_kind;  // the bytes from row to row, times 16, plus the `Kind`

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
