// Lanes: a few vector registers that act as one number, with one path in each lane.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>

#include "kernels.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace jaxgreeks::INSTRUCTIONS {

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

// Every operation is spelt out register by register, without a loop. Only then do compilers keep
// the lanes in registers.
template <class T, class Sequence>
struct BasicLanes;

template <class T, std::size_t... R>
struct alignas(kRegisterBytes) BasicLanes<T, std::index_sequence<R...>> {
  typedef T Register __attribute__((vector_size(kRegisterBytes)));
  using Self = BasicLanes;
  using Number = T;
  using Bits = decltype(Register{} < Register{});
  static constexpr Index kPerRegister = kRegisterBytes / sizeof(T);
  static constexpr Index kSize = sizeof...(R) * kPerRegister;

  // One bit for each lane.
  struct Mask {
    std::uint64_t bits;

    bool operator[](Index lane) const { return bits >> lane & 1; }
    friend Mask operator|(Mask a, Mask b) { return {a.bits | b.bits}; }
    friend bool any(Mask mask) { return mask.bits; }
  };

  Register part[sizeof...(R)];

  BasicLanes() = default;
  BasicLanes(T x) : part{(void(R), x - Register{})...} {}
  BasicLanes(std::in_place_t, decltype(void(R), Register{})... parts) : part{parts...} {}
  BasicLanes(const Self& other) : part{other.part[R]...} {}
  Self& operator=(const Self& other) { return ((part[R] = other.part[R]), ...), *this; }

  T operator[](Index lane) const { return part[lane / kPerRegister][lane % kPerRegister]; }
  void set(Index lane, T x) { part[lane / kPerRegister][lane % kPerRegister] = x; }

  // Lanes past `count` repeat the last number, so that they converge along with it.
  template <class From>
  static Self load(const From* from, Index count = kSize) {
    if (count >= kSize) return {std::in_place, read(from + R * kPerRegister)...};
    From padded[kSize];
    pad(from, count, padded);
    return {std::in_place, read(padded + R * kPerRegister)...};
  }
  template <class To>
  void store(To* to, Index count = kSize) const {
    To padded[kSize];
    To* target = count >= kSize ? to : padded;
    (write(part[R], target + R * kPerRegister), ...);
    if (count < kSize) std::copy_n(padded, count, to);
  }

  // Applies `function` to the registers of the arguments, one by one.
  template <class Function, class... Arguments>
  static Self each(Function function, const Arguments&... arguments) {
    const auto one = [&](auto r) { return function(arguments.part[r]...); };
    return {std::in_place, one(std::integral_constant<std::size_t, R>())...};
  }

  friend Self operator+(const Self& a, const Self& b) { return each(std::plus(), a, b); }
  friend Self operator-(const Self& a, const Self& b) { return each(std::minus(), a, b); }
  friend Self operator*(const Self& a, const Self& b) { return each(std::multiplies(), a, b); }
  friend Self operator/(const Self& a, const Self& b) { return each(std::divides(), a, b); }
  Self& operator+=(const Self& other) { return *this = *this + other; }

  friend Mask operator>(const Self& a, const Self& b) {
    return {(... | (greater(a.part[R], b.part[R]) << R * kPerRegister))};
  }
  // a > b ? yes : no
  friend Self if_greater(const Self& a, const Self& b, const Self& yes, const Self& no) {
    return {std::in_place, (a.part[R] > b.part[R] ? yes.part[R] : no.part[R])...};
  }
  friend T sum_of_lanes(const Self& a) {
    const Register sums = (... + a.part[R]);
    T sum = 0;
    for (Index lane = 0; lane < kPerRegister / 2; ++lane) {
      sum += sums[lane] + sums[lane + kPerRegister / 2];
    }
    return sum;
  }
  friend Self max(const Self& a, const Self& b) { return if_greater(a, b, a, b); }
  friend Self min(const Self& a, const Self& b) { return if_greater(b, a, a, b); }
  friend Self abs(const Self& a) {
    return each([](Register x) { return Register(Bits(x) & ~Bits(-Register{})); }, a);
  }

 private:
  template <class From>
  static Register read(const From* from) {
    typedef From Source __attribute__((vector_size(kPerRegister * sizeof(From))));
    Source source;
    std::memcpy(&source, from, sizeof source);
    return __builtin_convertvector(source, Register);
  }
  template <class To>
  static void write(Register x, To* to) {
    typedef To Target __attribute__((vector_size(kPerRegister * sizeof(To))));
    const Target target = __builtin_convertvector(x, Target);
    std::memcpy(to, &target, sizeof target);
  }
  template <class From>
  [[gnu::noinline]] static void pad(const From* from, Index count, From* padded) {
    std::fill(std::copy_n(from, count, padded), padded + kSize, from[count - 1]);
  }

  static std::uint64_t greater(Register a, Register b) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 8) return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
    if constexpr (sizeof(T) == 4) return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 8) return _mm256_movemask_pd(__m256d(a > b));
    if constexpr (sizeof(T) == 4) return _mm256_movemask_ps(__m256(a > b));
#else
    std::uint64_t bits = 0;
    for (int lane = 0; lane < kPerRegister; ++lane) bits |= (a[lane] > b[lane]) << lane;
    return bits;
#endif
  }
};

template <class T, int Registers>
using Lanes = BasicLanes<T, std::make_index_sequence<Registers>>;

// The same operations on one number, so that a formula is written once.
inline double if_greater(double a, double b, double yes, double no) { return a > b ? yes : no; }
using std::max;
using std::min;

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

template <class X>
typename X::Number* numbers(X* lanes) {
  return reinterpret_cast<typename X::Number*>(lanes);
}

}  // namespace jaxgreeks::INSTRUCTIONS
