// What a firm pays, as in clearing/equation.py. X is one number or the lanes of a tile.
#pragma once

#include <cmath>
#include <limits>

#include "scratch.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

// The most that a claim pays.
template <class T>
T nominal(const Network<T>& network, int claim, Index firm) {
  return claim ? network.debt[(claim - 1) * network.firms + firm] : T(INFINITY);
}

// The debt that ranks before a claim; for equity, all of it.
template <class T>
T debt_ahead(const Network<T>& network, int claim, Index firm) {
  T sum = 0;
  for (int rank = 1; rank < (claim ? claim : network.ranks + 1); ++rank) {
    sum += nominal(network, rank, firm);
  }
  return sum;
}

template <class T>
bool equity_is_held(const Network<T>& network) {
  return network.held.front().claim == 0;
}

// One claim on a firm, or on as many firms as P has lanes.
template <class P>
struct Claim {
  P ahead, nominal;

  template <class X>
  X payout(const X& funds) const {
    return min(max(funds - X(ahead), X(0)), X(nominal));
  }
};

// A firm's debt and recoveries, likewise.
template <class P>
struct Firm {
  P debt, external_recovery, interbank_recovery;

  // The value below which default costs set in. Rounding must not set them off.
  template <class T, class X>
  X trigger() const {
    return X(debt) * X(1 - 8 * kEpsilon<T>);
  }

  // What is left for the claim holders.
  template <class X>
  X funds(const X& external, const X& value, const X& trigger) const {
    const X rest = X(external_recovery) * external + X(interbank_recovery) * (value - external);
    return if_greater(trigger, value, rest, value);
  }
};

template <class T>
Claim<T> claim_on(const Network<T>& network, int claim, Index firm) {
  return {debt_ahead(network, claim, firm), nominal(network, claim, firm)};
}

template <class T>
Firm<T> firm_of(const Network<T>& network, Index firm) {
  const T* recovery = network.recovery;
  return {debt_ahead(network, 0, firm), recovery ? recovery[firm] : 1,
          recovery ? recovery[network.firms + firm] : 1};
}

// income += holdings[:, firm] * paid
template <class T, class X>
void pay_holders(const Holdings<T>& held, Index firm, const X& amount, X* income) {
  const X paid = amount;
  const std::int32_t* holder = held.holder;
  const T* share = held.share;
  for (Index e = held.start[firm], end = held.start[firm + 1]; e < end; ++e) {
    income[holder[e]] += X(share[e]) * paid;
  }
}

// holdings[:, firm] . x
template <class T, class X>
X sum_over_holders(const Holdings<T>& held, Index firm, const X* x) {
  X sum(0);
  for (Index e = held.start[firm]; e < held.start[firm + 1]; ++e) {
    sum += X(held.share[e]) * x[held.holder[e]];
  }
  return sum;
}

template <class T>
bool has_holders(const Holdings<T>& held, Index firm) {
  return held.start[firm + 1] > held.start[firm];
}

// What a claim pays at the start: debt in full, and equity nothing.
template <class T>
T first_payout(const Network<T>& network, int claim, Index firm) {
  return claim ? nominal(network, claim, firm) : 0;
}

// The face value of the debt that each firm holds.
template <class T>
std::vector<T> nominal_income(const Network<T>& network) {
  std::vector<T> income(network.firms);
  for (const auto& held : network.held) {
    for (Index j = 0; j < network.firms; ++j) {
      pay_holders(held, j, first_payout(network, held.claim, j), income.data());
    }
  }
  return income;
}

// How many sweeps to try before a direct method.
constexpr int sweep_limit(Index firms) { return 200 + int(std::min<Index>(firms, 1000)); }

// A slow iteration starts to alternate its direction, which crosses a chain of either direction.
constexpr bool sweeps_backwards(int sweep) { return sweep >= 32 && sweep % 2 == 0; }

// A value below this part of the nominal income is a small difference of large numbers.
constexpr double kCancellation = 1.0 / 16;

}  // namespace jaxgreeks::INSTRUCTIONS
