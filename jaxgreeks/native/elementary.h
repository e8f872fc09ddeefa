// Logarithm, exponential and smooth functions on lanes of doubles, to about 1e-15.
#pragma once

#include <array>
#include <cmath>

#include "lanes.h"

namespace jaxgreeks::INSTRUCTIONS {

using Doubles = Lanes<double, 4>;

constexpr double kPi = 3.141592653589793, kLog2 = 0.6931471805599453;

// The Chebyshev interpolant of a function on [low, high].
template <int Terms>
class Chebyshev {
 public:
  template <class Function>
  [[gnu::noinline]] Chebyshev(Function function, double low, double high)
      : centre_((high + low) / 2), scale_(2 / (high - low)) {
    std::array<long double, Terms> sums{};
    for (int node = 0; node < Terms; ++node) {
      const long double angle = std::acos(-1.0L) * (node + 0.5L) / Terms;
      const long double value = function(centre_ + std::cos(angle) / scale_);
      for (int k = 0; k < Terms; ++k) sums[k] += value * std::cos(k * angle);
    }
    for (int k = 0; k < Terms; ++k) coefficients_[k] = double(sums[k] * (k ? 2 : 1) / Terms);
  }

  // Clenshaw's recurrence.
  Doubles operator()(const Doubles& x) const {
    const Doubles t = (x - centre_) * scale_, twice = t + t;
    Doubles next(0), after(0);
#pragma GCC unroll 32
    for (int k = Terms - 1; k > 0; --k) {
      const Doubles term = twice * next + (Doubles(coefficients_[k]) - after);
      after = next;
      next = term;
    }
    return t * next + (Doubles(coefficients_[0]) - after);
  }

 private:
  double centre_, scale_;
  std::array<double, Terms> coefficients_;
};

// Adding this rounds a double to a whole number, which then stands in its low bits.
constexpr double kRounder = 0x1.8p52;

// For positive normal numbers: x = 2^n m, and log(m) = 2 atanh((m - 1) / (m + 1)).
inline Doubles log(const Doubles& x) {
  using Register = Doubles::Register;
  using Bits = Doubles::Bits;
  const Bits root_half = Bits(Doubles(std::sqrt(0.5)).part[0]);
  const Bits rounder = Bits(Doubles(kRounder).part[0]);
  const auto power = [=](Register r) { return (Bits(r) - root_half) >> 52; };
  const Doubles n =
      Doubles::each([=](Register r) { return Register(power(r) + rounder); }, x) - kRounder;
  const Doubles m = Doubles::each(
      [=](Register r) { return Register(Bits(r) - power(r) * (std::int64_t{1} << 52)); }, x);
  const Doubles s = (m - 1.0) / (m + 1.0), square = s * s;
  Doubles series(0);
#pragma GCC unroll 16
  for (int k = 19; k > 0; k -= 2) series = series * square + 2.0 / k;
  return n * kLog2 + s * series;
}

// For x < 700: exp(x) = 2^n exp(x - n log 2). It is 0 where the result would underflow.
inline Doubles exp(const Doubles& x) {
  using Register = Doubles::Register;
  const Doubles bounded = max(x, Doubles(-700)), rounded = bounded * (1 / kLog2) + kRounder;
  const Doubles rest = bounded - (rounded - kRounder) * kLog2;
  const Doubles power = Doubles::each(
      [](Register n) { return Register(((Doubles::Bits(n) + 1023) & 2047) << 52); }, rounded);
  Doubles series(0);
  double factorial = 479001600;  // 12!
#pragma GCC unroll 16
  for (int k = 12; k >= 0; factorial /= std::max(k--, 1)) series = series * rest + 1 / factorial;
  return if_greater(x, Doubles(-700), series * power, Doubles(0));
}

}  // namespace jaxgreeks::INSTRUCTIONS
