// Vector loads of WIDTH consecutive numbers of type `Input`, and their sign flips.
#include "common/flips.cuh"

// Number i, of the type of the last argument, out of the 32-bit words that were loaded.
DEVICE float number_at(const u32* words, int i, float) { return __uint_as_float(words[i]); }
DEVICE double number_at(const u32* words, int i, double) { return __hiloint2double(words[2 * i + 1], words[2 * i]); }
DEVICE float number_at(const u32* words, int i, Bfloat) {
  return __uint_as_float(i % 2 ? words[i / 2] & 0xffff0000u : words[i / 2] << 16);
}
DEVICE float number_at(const u32* words, int i, Half) { return Half{(u16)(words[i / 2] >> 16 * (i % 2))}; }

template <class Integer>
DEVICE Integer number_at(const u32* words, int i, Integer) {
  constexpr int SIZE = sizeof(Integer);
  if constexpr (SIZE == 8) return (Integer)((u64)words[2 * i + 1] << 32 | words[2 * i]);
  return (Integer)(words[i * SIZE / 4] >> 8 * (i * SIZE % 4));
}

template <class T>
constexpr bool IS_16_BIT_FLOAT = false;
template <>
constexpr bool IS_16_BIT_FLOAT<Half> = true;
template <>
constexpr bool IS_16_BIT_FLOAT<Bfloat> = true;

// One thread's `Count` sign bits for one tile, from the table that common/arrange_signs.cu writes. The bits of values
// 2j and 2j + 1 lie 16 apart, so one shift lines both up with the sign bits of a pair of 16-bit floats.
template <int Count>
struct Signs {
  static constexpr int WORDS = (Count + 31) / 32;
  u32 words[WORDS];

  // Threads whose numbers differ only in the lowest `shared_bits` hold the same columns of different rows, and share
  // their signs.
  DEVICE void load(const u32* table, u32 tile, int shared_bits) {
    const u32 distinct = max(THREADS >> shared_bits, 1);
    const u32* own = table + (i64)tile * (WORDS * distinct) + (threadIdx.x >> shared_bits);
    UNROLL
    for (int w = 0; w < WORDS; ++w) words[w] = own[w * distinct];
  }

  DEVICE Real applied(Real value, int j) const { return flipped(value, words[j / 32], j % 32 / 2 + j % 2 * 16); }

  DEVICE u32 applied_to_pair(u32 pair, int j) const {
    u32 result;
    asm("lop3.b32 %0, %1, %2, 0x80008000, 0x78;" : "=r"(result) : "r"(pair), "r"(words[j / 32] << (15 - j % 32 / 2)));
    return result;
  }
};

// The raw bits of one load. They are converted only in `unpack`, since converting sooner would stall on the load.
struct VectorLoad {
  static constexpr int BYTES = WIDTH * sizeof(Input), WORDS = (BYTES + 3) / 4;
  u32 words[WORDS];

  DEVICE void load(const char* at) {
    if constexpr (BYTES == 16) *(uint4*)words = *(const uint4*)at;
    else if constexpr (BYTES == 8) *(uint2*)words = *(const uint2*)at;
    else words[0] = BYTES == 4 ? *(const u32*)at : BYTES == 2 ? *(const u16*)at : *(const u8*)at;
  }

  DEVICE void load_from(const Input* at) { load((const char*)at); }

  // For a part whose type is not `Input`. That happens when parts have mixed types, and then `Input` is `Real`.
  template <class T>
  DEVICE void load_from(const T* at) {
    struct alignas(WIDTH * sizeof(T) < 16 ? WIDTH * sizeof(T) : 16) Numbers {
      T values[WIDTH];
    };
    const Numbers numbers = *(const Numbers*)at;
    UNROLL
    for (int i = 0; i < WIDTH; ++i) set(i, (Real)numbers.values[i]);
  }

  DEVICE void set(int i, float value) { words[i] = __float_as_uint(value); }
  DEVICE void set(int i, double value) {
    words[2 * i] = __double2loint(value), words[2 * i + 1] = __double2hiint(value);
  }

  DEVICE void clear() {
    UNROLL
    for (int w = 0; w < WORDS; ++w) words[w] = 0;
  }

  DEVICE Real operator[](int i) const { return (Real)number_at(words, i, Input()); }

  // Converts the numbers into v[first], v[first + 1] and so on, and flips each by the sign with the same index.
  template <int Count>
  DEVICE void unpack(const Signs<Count>& signs, int first, Real* v) const {
    if constexpr (IS_16_BIT_FLOAT<Input> && WIDTH > 1) {
      VectorLoad copy;
      UNROLL
      for (int w = 0; w < WORDS; ++w) copy.words[w] = signs.applied_to_pair(words[w], first + 2 * w);
      UNROLL
      for (int i = 0; i < WIDTH; ++i) v[first + i] = copy[i];
    } else {
      UNROLL
      for (int i = 0; i < WIDTH; ++i) v[first + i] = signs.applied((*this)[i], first + i);
    }
  }
};
