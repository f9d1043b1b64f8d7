// PTX's arithmetic, as a table from names such as "add.f32" to functions on whole rows.
// Written from the public PTX ISA manual. Approximate operations are computed accurately.
#include <cmath>
#include <cstring>
#include <limits>
#include <string>
#include <type_traits>
#include <unordered_map>

#include "program.h"

namespace {

template <class To, class From>
To same_bits(From value) {
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

// A format says how a register's bits are read as a value, and written back.
template <class T>
struct Integer {
  static T read(u64 bits) { return T(bits); }
  static u64 write(T value) { return u64(value); }
};

struct Double {
  static double read(u64 bits) { return same_bits<double>(bits); }
  static u64 write(double value) { return same_bits<u64>(value); }
};

struct Float {
  static float read(u64 bits) { return same_bits<float>(u32(bits)); }
  static u64 write(float value) { return same_bits<u32>(value); }
};

// Under .ftz, denormal inputs and results become zero.
struct FlushedFloat {
  static u32 flush(u32 bits) { return bits & 0x7f800000 ? bits : bits & 0x80000000; }
  static float read(u64 bits) { return same_bits<float>(flush(bits)); }
  static u64 write(float value) { return flush(same_bits<u32>(value)); }
};

struct Half {
  static float read(u64 bits) { return same_bits<_Float16>(u16(bits)); }
  static u64 write(double value) { return same_bits<u16>(_Float16(value)); }
};

struct Bfloat {
  static float read(u64 bits) { return same_bits<float>(u32(bits) << 16); }
  static u64 write(float value) {
    const u32 bits = same_bits<u32>(value);
    return value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  }
};

std::unordered_map<std::string, Operation> operations;

// Lanes are independent even where `out` is an input, which lets the compiler use SIMD.
#define DEFINE(name, Out, In, expression)                                                                   \
  operations[name] = [](Row& out, const Row& row_a, const Row& row_b, const Row& row_c, const Row& row_d) { \
    _Pragma("GCC ivdep") for (int i = 0; i < WARP; ++i) {                                                   \
      [[maybe_unused]] const auto a = In::read(row_a.lane[i]), b = In::read(row_b.lane[i]),                 \
                                  c = In::read(row_c.lane[i]);                                              \
      [[maybe_unused]] const u64 raw_b = row_b.lane[i], raw_c = row_c.lane[i], raw_d = row_d.lane[i];       \
      out.lane[i] = Out::write(expression);                                                                 \
    }                                                                                                       \
  }

using Bits = Integer<u64>;

template <class F>
void define_comparisons(const std::string& type) {
  DEFINE("setp.eq." + type, Bits, F, a == b);
  DEFINE("setp.ne." + type, Bits, F, (a < b) | (a > b));
  DEFINE("setp.lt." + type, Bits, F, a < b);
  DEFINE("setp.le." + type, Bits, F, a <= b);
  DEFINE("setp.gt." + type, Bits, F, a > b);
  DEFINE("setp.ge." + type, Bits, F, a >= b);
}

u64 reversed(u64 value, int bits) {
  u64 result = 0;
  for (int i = 0; i < bits; ++i) result = result << 1 | (value >> i & 1);
  return result;
}

u64 low_bits(u8 count) { return count < 64 ? (u64(1) << count) - 1 : ~u64(0); }

template <class T>
T extracted(T value, u8 first, u8 count) {
  if (count == 0) return 0;
  const int unused = 128 - std::min<int>(count, 64);
  const auto top = (unsigned __int128)(__int128(value) >> std::min<int>(first, 127)) << unused;
  return std::is_signed_v<T> ? T(__int128(top) >> unused) : T(top >> unused);
}

u64 inserted(u64 field, u64 into, u8 first, u8 count) {
  if (first >= 64) return into;
  const u64 mask = low_bits(count) << first;
  return (into & ~mask) | (field << first & mask);
}

template <class T, class Wide>
void define_integer(const std::string& type) {
  using F = Integer<T>;
  using Unsigned = std::make_unsigned_t<T>;
  constexpr u32 BITS = 8 * sizeof(T);
  constexpr bool SIGNED = std::is_signed_v<T>;
  define_comparisons<F>(type);
  DEFINE("add." + type, F, F, u64(a) + u64(b));
  DEFINE("sub." + type, F, F, u64(a) - u64(b));
  DEFINE("neg." + type, F, F, -u64(a));
  DEFINE("abs." + type, F, F, a < 0 ? -u64(a) : a);
  DEFINE("min." + type, F, F, a < b ? a : b);
  DEFINE("max." + type, F, F, a > b ? a : b);
  DEFINE("mul.lo." + type, F, F, Unsigned(a) * u64(b));
  DEFINE("mad.lo." + type, F, F, Unsigned(a) * u64(b) + c);
  DEFINE("mul.hi." + type, F, F, Wide(a) * b >> BITS);
  DEFINE("mad.hi." + type, F, F, (Wide(a) * b >> BITS) + c);
  DEFINE("mul.wide." + type, Bits, F, Wide(a) * b);
  DEFINE("mad.wide." + type, Bits, F, Wide(a) * b + raw_c);
  // Idle lanes hold anything, so no division may trap.
  DEFINE("div." + type, F, F, b == 0 ? T(-1) : SIGNED && b == T(-1) ? T(-u64(a)) : a / b);
  DEFINE("rem." + type, F, F, b == 0 ? T(-1) : SIGNED && b == T(-1) ? 0 : a % b);
  DEFINE("shr." + type, F, F, u32(raw_b) < BITS ? a >> u32(raw_b) : a < 0 ? T(-1) : 0);
  DEFINE("bfe." + type, F, F, extracted(a, raw_b, raw_c));
  if constexpr (!SIGNED) {
    DEFINE("and." + type, F, F, a & b);
    DEFINE("or." + type, F, F, a | b);
    DEFINE("xor." + type, F, F, a ^ b);
    DEFINE("not." + type, F, F, ~a);
    DEFINE("shl." + type, F, F, u32(raw_b) < BITS ? u64(a) << u32(raw_b) : 0);
    DEFINE("popc." + type, F, F, __builtin_popcountll(a));
    DEFINE("clz." + type, F, F, a ? __builtin_clzll(a) - (64 - BITS) : BITS);
    DEFINE("bfind." + type, F, F, a ? 63 - __builtin_clzll(a) : -1);
    DEFINE("bfind.shiftamt." + type, F, F, a ? __builtin_clzll(a) - (64 - BITS) : -1);
    DEFINE("brev." + type, F, F, reversed(a, BITS));
    DEFINE("bfi." + type, F, F, inserted(a, b, raw_c, raw_d));
    DEFINE("exch." + type, F, F, b);
    DEFINE("cas." + type, F, F, a == b ? c : a);
    // The third operand is the carry that comes in.
    DEFINE("addc." + type, F, F, a + b + c);
    DEFINE("subc." + type, F, F, a - b - c);
    DEFINE("addc.carry." + type, F, F, (Wide(a) + b + c) >> BITS & 1);
    DEFINE("subc.carry." + type, F, F, (Wide(a) - b - c) >> BITS & 1);
  }
}

template <class F>
void define_float(const std::string& type) {
  using T = decltype(F::read(0));
  define_comparisons<F>(type);
  DEFINE("setp.equ." + type, Bits, F, !((a < b) | (a > b)));
  DEFINE("setp.neu." + type, Bits, F, a != b);
  DEFINE("setp.ltu." + type, Bits, F, !(a >= b));
  DEFINE("setp.leu." + type, Bits, F, !(a > b));
  DEFINE("setp.gtu." + type, Bits, F, !(a <= b));
  DEFINE("setp.geu." + type, Bits, F, !(a < b));
  DEFINE("setp.num." + type, Bits, F, !std::isunordered(a, b));
  DEFINE("setp.nan." + type, Bits, F, std::isunordered(a, b));
  DEFINE("testp.finite." + type, Bits, F, std::isfinite(a));
  DEFINE("testp.infinite." + type, Bits, F, std::isinf(a));
  DEFINE("testp.notanumber." + type, Bits, F, std::isnan(a));
  DEFINE("add." + type, F, F, a + b);
  DEFINE("sub." + type, F, F, a - b);
  DEFINE("mul." + type, F, F, a * b);
  DEFINE("div." + type, F, F, a / b);
  DEFINE("fma." + type, F, F, std::fma(a, b, c));
  DEFINE("neg." + type, F, F, -a);
  DEFINE("abs." + type, F, F, std::fabs(a));
  DEFINE("min." + type, F, F, std::fmin(a, b));
  DEFINE("max." + type, F, F, std::fmax(a, b));
  DEFINE("copysign." + type, F, F, std::copysign(b, a));
  DEFINE("rcp." + type, F, F, 1 / a);
  DEFINE("sqrt." + type, F, F, std::sqrt(a));
  DEFINE("rsqrt." + type, F, F, 1 / std::sqrt(double(a)));
  DEFINE("ex2." + type, F, F, std::exp2(a));
  DEFINE("lg2." + type, F, F, std::log2(a));
  DEFINE("sin." + type, F, F, std::sin(a));
  DEFINE("cos." + type, F, F, std::cos(a));
  DEFINE("rni." + type, F, F, std::nearbyint(a));
  DEFINE("rzi." + type, F, F, std::trunc(a));
  DEFINE("rmi." + type, F, F, std::floor(a));
  DEFINE("rpi." + type, F, F, std::ceil(a));
  DEFINE("sat." + type, F, F, std::fmin(std::fmax(a, T(0)), T(1)));
}

// From a float to an integer, PTX clamps, and takes NaN to zero.
template <class To, class From>
auto converted(From value) {
  if constexpr (std::is_integral_v<To> && std::is_floating_point_v<From>) {
    constexpr To least = std::numeric_limits<To>::min(), most = std::numeric_limits<To>::max();
    return value != value ? To(0) : value <= From(least) ? least : value >= From(most) ? most : To(value);
  } else {
    return value;
  }
}

template <class Visit>
void each_format(Visit visit) {
  visit(Integer<u8>(), "u8"), visit(Integer<u16>(), "u16"), visit(Integer<u32>(), "u32"), visit(Integer<u64>(), "u64");
  visit(Integer<s8>(), "s8"), visit(Integer<s16>(), "s16"), visit(Integer<s32>(), "s32"), visit(Integer<s64>(), "s64");
  visit(Half(), "f16"), visit(Bfloat(), "bf16"), visit(Float(), "f32"), visit(FlushedFloat(), "ftz32");
  visit(Double(), "f64");
}

template <class To, class From>
void define_conversion(const std::string& to, const std::string& from) {
  DEFINE("cvt." + to + "." + from, To, From, converted<decltype(To::read(0))>(a));
}

u32 permuted(u32 low, u32 high, u32 selectors) {
  u32 result = 0;
  for (int i = 0; i < 4; ++i, selectors >>= 4) {
    const s8 byte = (u64(high) << 32 | low) >> 8 * (selectors & 7);
    result |= u32(u8(selectors & 8 ? byte >> 7 : byte)) << 8 * i;
  }
  return result;
}

// Each bit of the result is bit 4 a + 2 b + c of the table.
u32 looked_up(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int i = 0; i < 8; ++i) result |= -(table >> i & 1) & (i & 4 ? a : ~a) & (i & 2 ? b : ~b) & (i & 1 ? c : ~c);
  return result;
}

void define_all() {
  using Word = Integer<u32>;
  define_integer<u16, u64>("u16"), define_integer<u32, u64>("u32"), define_integer<u64, unsigned __int128>("u64");
  define_integer<s16, s64>("s16"), define_integer<s32, s64>("s32"), define_integer<s64, __int128>("s64");
  define_float<Float>("f32"), define_float<FlushedFloat>("ftz32"), define_float<Double>("f64");
  define_comparisons<Half>("f16"), define_comparisons<Bfloat>("bf16");
  each_format([](auto to, const char* to_name) {
    each_format([=](auto from, const char* name) { define_conversion<decltype(to), decltype(from)>(to_name, name); });
  });
  DEFINE("mov", Bits, Bits, a);
  DEFINE("selp", Bits, Bits, c ? a : b);
  DEFINE("lop3.u32", Word, Word, looked_up(a, b, c, raw_d));
  DEFINE("prmt.u32", Word, Word, permuted(a, b, c));
  DEFINE("shf.l.wrap.u32", Word, Word, (u64(b) << 32 | a) << (c & 31) >> 32);
  DEFINE("shf.r.wrap.u32", Word, Word, (u64(b) << 32 | a) >> (c & 31));
  DEFINE("shf.l.clamp.u32", Word, Word, (u64(b) << 32 | a) << (c < 32 ? c : 32) >> 32);
  DEFINE("shf.r.clamp.u32", Word, Word, (u64(b) << 32 | a) >> (c < 32 ? c : 32));
}

}  // namespace

// Null if there is no such operation.
extern "C" Operation find_operation(const char* name) {
  if (operations.empty()) define_all();
  const auto found = operations.find(name);
  return found == operations.end() ? nullptr : found->second;
}
