// What a firm pays, as in clearing/equation.py. X is one number or the lanes of a tile.
#pragma once

#include <cmath>
#include <limits>

#include "lanes.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class T>
class Equation {
 public:
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();

  explicit Equation(const Network<T>& network) : network_(network) {}

  bool has_costs() const { return network_.recovery; }
  bool equity_is_held() const { return network_.held.front().claim == 0; }
  T recovery_external(Index firm) const { return network_.recovery[firm]; }
  T recovery_interbank(Index firm) const { return network_.recovery[network_.firms + firm]; }

  // The most that a claim pays.
  T nominal(int claim, Index firm) const {
    return claim ? network_.debt[(claim - 1) * network_.firms + firm] : kInfinity;
  }

  // The debt that ranks before a claim.
  T ahead(int claim, Index firm) const {
    T sum = 0;
    for (int rank = 1; rank < (claim ? claim : network_.ranks + 1); ++rank) {
      sum += nominal(rank, firm);
    }
    return sum;
  }
  T total_debt(Index firm) const { return ahead(0, firm); }

  // The value below which default costs set in. Rounding must not set them off.
  template <class X>
  X trigger(Index firm, const X& forced) const {
    const T debt = total_debt(firm) * (1 - 8 * kEpsilon);
    return select(forced < X(0), X(debt * (1 + std::sqrt(kEpsilon))), X(debt));
  }

  // What is left for the claim holders; in full if the firm is `whole`.
  template <class X, class Mask>
  X funds(Index firm, const X& external, const X& value, const X& forced, const Mask& whole) const {
    const X rest =
        X(recovery_external(firm)) * external + X(recovery_interbank(firm)) * (value - external);
    return select(forced > X(0), X(total_debt(firm)), select(whole, value, rest));
  }

  template <class X>
  X payout(int claim, Index firm, const X& funds) const {
    return min(max(funds - X(ahead(claim, firm)), X(0)), X(nominal(claim, firm)));
  }

 private:
  const Network<T>& network_;
};

// income += holdings[:, firm] * paid
template <class T, class X>
void pay_holders(const Holdings<T>& held, Index firm, const X paid, X* income) {
  const std::int32_t* holder = held.holder;
  const T* share = held.share;
  for (Index e = held.start[firm], end = held.start[firm + 1]; e < end; ++e) {
    income[holder[e]] += X(share[e]) * paid;
  }
}

// holdings[:, firm] . x
template <class T, class X>
X sum_over_holders(const Holdings<T>& held, Index firm, const X* x) {
  X even(0), odd(0);  // two sums, so that each addition need not wait for the last
  Index e = held.start[firm];
  const Index end = held.start[firm + 1];
  for (; e + 1 < end; e += 2) {
    even += X(held.share[e]) * x[held.holder[e]];
    odd += X(held.share[e + 1]) * x[held.holder[e + 1]];
  }
  if (e < end) even += X(held.share[e]) * x[held.holder[e]];
  return even + odd;
}

template <class T>
bool has_holders(const Holdings<T>& held, Index firm) {
  return held.start[firm + 1] > held.start[firm];
}

}  // namespace jaxgreeks::INSTRUCTIONS
