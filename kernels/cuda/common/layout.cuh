// Access to matrices whose type and strides are known only at run time.
#include "common/basics.cuh"

// These two mirror fastjl/backends/cuda/common/kernels.py.
enum Kind { F32, F64, F16, BF16, BOOL, I8, U8, I16, U16, I32, U32, I64, U64 };

struct Layout {
  i64 row_stride, stride, kind;  // strides in bytes
};

DEVICE Real load_one(const char* x, const Layout& layout, i64 row, i64 column) {
  const char* at = x + (row * layout.row_stride + column * layout.stride);
  switch ((int)layout.kind) {
    case F32: return (Real) * (const float*)at;
    case F64: return (Real) * (const double*)at;
    case F16: return (Real) * (const Half*)at;
    case BF16: return (Real) * (const Bfloat*)at;
    case I8: return (Real) * (const signed char*)at;
    case I16: return (Real) * (const short*)at;
    case U16: return (Real) * (const unsigned short*)at;
    case I32: return (Real) * (const int*)at;
    case U32: return (Real) * (const unsigned*)at;
    case I64: return (Real) * (const i64*)at;
    case U64: return (Real) * (const u64*)at;
    default: return (Real) * (const u8*)at;
  }
}

DEVICE Real& element(char* out, const Layout& layout, i64 row, i64 column) {
  return *(Real*)(out + (row * layout.row_stride + column * layout.stride));
}
