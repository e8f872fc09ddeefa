// Lanes: a few vector registers that act as one number, with one path in each lane.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>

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

template <class T, int Registers>
struct alignas(kRegisterBytes) Lanes {
  typedef T Register __attribute__((vector_size(kRegisterBytes)));
  using Number = T;
  using Bits = decltype(Register{} < Register{});
  static constexpr int kPerRegister = kRegisterBytes / sizeof(T);
  static constexpr Index kSize = Registers * kPerRegister;

  struct Mask {
    Bits part[Registers];

    bool operator[](Index lane) const { return part[lane / kPerRegister][lane % kPerRegister]; }
    friend Mask operator|(Mask a, const Mask& b) {
      for (int r = 0; r < Registers; ++r) a.part[r] |= b.part[r];
      return a;
    }
    friend Mask operator&(Mask a, const Mask& b) {
      for (int r = 0; r < Registers; ++r) a.part[r] &= b.part[r];
      return a;
    }
    friend bool any(const Mask& mask) {
      Bits all = mask.part[0];
      for (int r = 1; r < Registers; ++r) all |= mask.part[r];
#if defined(__AVX512F__)
      return _mm512_test_epi32_mask(__m512i(all), __m512i(all));
#elif defined(__AVX2__)
      return !_mm256_testz_si256(__m256i(all), __m256i(all));
#else
      for (int lane = 1; lane < kPerRegister; ++lane) all[0] |= all[lane];
      return all[0];
#endif
    }
  };

  Register part[Registers];

  Lanes() = default;
  Lanes(T x) {
    for (auto& p : part) p = x - Register{};
  }

  T operator[](Index lane) const { return part[lane / kPerRegister][lane % kPerRegister]; }
  void set(Index lane, T x) { part[lane / kPerRegister][lane % kPerRegister] = x; }

  // Lanes past `count` repeat the last number, so that they converge along with it.
  template <class From>
  static Lanes load(const From* from, Index count = kSize) {
    T numbers[kSize];
    if (count >= kSize) {
      for (Index i = 0; i < kSize; ++i) numbers[i] = T(from[i]);
    } else {
      for (Index i = 0; i < kSize; ++i) numbers[i] = T(from[std::min(i, count - 1)]);
    }
    Lanes x;
    for (int r = 0; r < Registers; ++r) {
      std::memcpy(&x.part[r], numbers + r * kPerRegister, kRegisterBytes);
    }
    return x;
  }
  template <class To>
  void store(To* to, Index count = kSize) const {
    T numbers[kSize];
    for (int r = 0; r < Registers; ++r) {
      std::memcpy(numbers + r * kPerRegister, &part[r], kRegisterBytes);
    }
    if (count >= kSize) {
      for (Index i = 0; i < kSize; ++i) to[i] = To(numbers[i]);
    } else {
      for (Index i = 0; i < count; ++i) to[i] = To(numbers[i]);
    }
  }

  // Applies `function` to the registers of the arguments, one by one.
  template <class Result = Lanes, class Function, class... Arguments>
  static Result each(Function function, const Arguments&... arguments) {
    Result result;
    for (int r = 0; r < Registers; ++r) result.part[r] = function(arguments.part[r]...);
    return result;
  }

  friend Lanes operator+(const Lanes& a, const Lanes& b) { return each(std::plus(), a, b); }
  friend Lanes operator-(const Lanes& a, const Lanes& b) { return each(std::minus(), a, b); }
  friend Lanes operator*(const Lanes& a, const Lanes& b) { return each(std::multiplies(), a, b); }
  friend Lanes operator/(const Lanes& a, const Lanes& b) { return each(std::divides(), a, b); }
  friend Mask operator>(const Lanes& a, const Lanes& b) { return each<Mask>(std::greater(), a, b); }
  friend Mask operator<(const Lanes& a, const Lanes& b) { return b > a; }
  friend Mask operator>=(const Lanes& a, const Lanes& b) {
    return each<Mask>(std::greater_equal(), a, b);
  }
  Lanes& operator+=(const Lanes& other) { return *this = *this + other; }

  friend Lanes select(const Mask& mask, const Lanes& yes, const Lanes& no) {
    return each([](Bits m, Register a, Register b) { return m ? a : b; }, mask, yes, no);
  }
  friend Lanes max(const Lanes& a, const Lanes& b) {
    return each([](Register x, Register y) { return x > y ? x : y; }, a, b);
  }
  friend Lanes min(const Lanes& a, const Lanes& b) {
    return each([](Register x, Register y) { return x < y ? x : y; }, a, b);
  }
  friend Lanes abs(const Lanes& a) {
    return each([](Register x) { return Register(Bits(x) & ~Bits(-Register{})); }, a);
  }
};

// The same operations on one number, so that a formula is written once.
inline double select(bool mask, double yes, double no) { return mask ? yes : no; }
using std::max;
using std::min;

// An array that is not initialised.
template <class T>
std::unique_ptr<T[]> scratch(Index size) {
  return std::unique_ptr<T[]>(new T[size]);
}

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// Solves a block one tile of paths at a time. Wide tiles spread the cost of following a holding
// over more paths; narrow ones have fewer firms in default, and need less memory.
template <template <class> class Tile, class T, class Problem>
void for_each_tile(const Network<T>& network, const Problem& problem, const Parallel& parallel) {
  Index holdings = 0;
  for (const auto& held : network.held) holdings += held.start[network.firms];
  const auto run = [&](auto lanes) {
    using X = decltype(lanes);
    const Index work = problem.paths * (network.firms + holdings);
    parallel(ceil_div(problem.paths, X::kSize), work, [&](Tasks& tasks) {
      Tile<X> tile(network, problem);
      for (Index task; tasks.next(task);) tile.solve(task * X::kSize);
    });
  };
  using Wide = Lanes<T, 4>;
  const bool sparse = holdings < 16 * network.firms;
  if (sparse && problem.paths >= 2 * Wide::kSize && network.firms <= 2048) {
    run(Wide{});
  } else {
    run(Lanes<T, 1>{});
  }
}

// How many sweeps to try before a direct method.
constexpr int sweep_limit(Index firms) { return 200 + int(std::min<Index>(firms, 1000)); }

// A slow iteration starts to alternate its direction, which crosses a chain of either direction.
constexpr bool sweeps_backwards(int sweep) { return sweep >= 32 && sweep % 2 == 0; }

}  // namespace jaxgreeks::INSTRUCTIONS
