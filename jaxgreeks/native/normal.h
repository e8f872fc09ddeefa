// The normal distribution on lanes, with full relative accuracy in its tails.
#pragma once

#include "elementary.h"

namespace jaxgreeks::INSTRUCTIONS {

inline long double upper_tail(long double x) { return std::erfc(x / std::sqrt(2.0L)) / 2; }
inline long double density(long double x) { return std::exp(-x * x / 2) / std::sqrt(2.0L * kPi); }

constexpr double kFarthest = 37;  // standard deviations; beyond, the density underflows

// Mills' ratio Phi(-x) / phi(x) for x >= 0. Times x + 4, it is smooth in 1 / (x + 4).
inline Doubles mills_ratio(const Doubles& x) {
  static const Chebyshev<22> scaled(
      [](long double t) { return upper_tail(1 / t - 4) / density(1 / t - 4) / t; },
      1 / (kFarthest + 4), 1.0 / 4);
  const Doubles t = Doubles(1) / (min(x, Doubles(kFarthest)) + 4.0);
  return scaled(t) * t;
}

// Phi(x), given phi(x).
inline Doubles distribution(const Doubles& x, const Doubles& density) {
  const Doubles tail = density * mills_ratio(abs(x));
  return if_greater(Doubles(0), x, tail, Doubles(1) - tail);
}

// The x >= 0 with Phi(-x) = p, for 2^-33 <= p <= 1/2. It is smooth in log(-log p).
inline Doubles upper_quantile(const Doubles& p) {
  static const Chebyshev<22> quantile(
      [](long double t) {
        long double x = 0;
        for (int step = 0; step < 60; ++step) {  // Newton's method on log Phi(-x) = -exp(t)
          x += (std::log(upper_tail(x)) + std::exp(t)) * upper_tail(x) / density(x);
        }
        return x;
      },
      std::log(kLog2), std::log(33 * kLog2));
  return quantile(log(Doubles(0) - log(p)));
}

// With d = log(strike / forward) / deviation + deviation / 2. The asset is certain unless all three
// of those are positive.
struct Tails {
  Doubles probability, share, density, distance;  // Phi(d), Phi(d - deviation), phi(d) and d
};

inline Tails tails(const Doubles& forward, const Doubles& given, const Doubles& strike) {
  const Doubles zero(0), one(1), least = min(min(strike, forward), given);
  const auto if_random = [&](const Doubles& x, const Doubles& otherwise) {
    return if_greater(least, zero, x, otherwise);
  };
  const Doubles deviation = if_random(given, one);
  const Doubles ratio = min(max(if_random(strike / forward, one), 1e-300), 1e300);
  const Doubles d = log(ratio) / deviation + deviation * 0.5;
  const Doubles height = exp(d * d * -0.5) * (1 / std::sqrt(2 * kPi));
  const Doubles certain = if_greater(strike, zero, if_greater(forward, strike, zero, one), zero);
  // phi(d - deviation) = phi(d) * strike / forward
  return {if_random(distribution(d, height), certain),
          if_random(distribution(d - deviation, height * ratio), certain), if_random(height, zero),
          if_random(d, zero)};
}

template <class T>
void lognormal_tails(const TailProblem<T>& problem, const Parallel& parallel) {
  const Index rows = std::max<Index>(1, 4096 / problem.paths);  // in one task
  const auto one_tile = [&](Index row, Index path) __attribute__((flatten)) {
    const Index count = problem.paths - path, at = row * problem.paths + path;
    const auto load = [&](const Broadcast<T>& x) {
      return x.columns == 1 ? Doubles(x.data[row]) : Doubles::load(x.data + at, count);
    };
    const Tails found = tails(load(problem.forward), load(problem.deviation), load(problem.strike));
    found.probability.store(problem.probability + at, count);
    found.share.store(problem.share + at, count);
    found.density.store(problem.density + at, count);
    found.distance.store(problem.distance + at, count);
  };
  parallel(ceil_div(problem.rows, rows), 8 * problem.rows * problem.paths, [&](Tasks& tasks) {
    for (Index task; tasks.next(task);) {
      for (Index row = task * rows; row < std::min(problem.rows, (task + 1) * rows); ++row) {
        for (Index path = 0; path < problem.paths; path += Doubles::kSize) one_tile(row, path);
      }
    }
  });
}

}  // namespace jaxgreeks::INSTRUCTIONS
