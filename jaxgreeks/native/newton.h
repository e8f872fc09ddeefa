// Newton's method on one path, for networks whose column sums are so near 1 that iteration is slow.
//
// Each round freezes the debt that is paid in full at an upper bound, the ceiling. What remains is
// convex and piecewise linear, so Newton's method solves it exactly, and its solution is a lower
// ceiling. Debt only ever leaves the frozen set, so the rounds end.
#pragma once

#include "direct.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class T>
class Newton {
 public:
  Newton(const Network<T>& network, const Vector& external)
      : network_(network), external_(external) {}

  // Unless equity is held, `value` must be an upper bound. It becomes the solution, or NaN.
  void solve(Vector& value) {
    Vector ceiling = equity_is_held(network_) ? Vector(value.size(), HUGE_VAL) : value;
    std::vector<int> frozen = paid_in_full(ceiling);
    while (solve_frozen(frozen, value) && is_bounded(value)) {
      std::vector<int> fewer = paid_in_full(value);
      for (Index i = 0; i < network_.firms; ++i) fewer[i] = std::min(fewer[i], frozen[i]);
      if (fewer == frozen) return;
      frozen = fewer;
    }
    std::fill(value.begin(), value.end(), NAN);
  }

 private:
  double funds(Index i, double value, bool whole) const {
    if (!network_.recovery) return value;
    return firm_of(network_, i).funds(external_[i], value, whole ? -HUGE_VAL : HUGE_VAL);
  }

  // For each firm, how many ranks it can pay in full; one more if it bears no default costs.
  std::vector<int> paid_in_full(const Vector& value) const {
    std::vector<int> ranks(network_.firms, network_.ranks + 1);
    for (Index i = 0; i < network_.firms; ++i) {
      if (value[i] >= firm_of(network_, i).template trigger<T, double>()) continue;
      const double left = funds(i, value[i], false) / (1 - 8 * kEpsilon<T>);
      int& paid = ranks[i] = 0;
      for (double level = 0; paid < network_.ranks; ++paid) {
        if ((level += nominal(network_, paid + 1, i)) > left) break;
      }
    }
    return ranks;
  }

  // The residual F(value) - value and the slopes of the payouts, with `frozen` ranks paid in full.
  Vector linearise(const std::vector<int>& frozen, const Vector& value, Slopes& slopes) const {
    Vector residual = external_;
    for (std::size_t h = 0; h < slopes.size(); ++h) {
      const int claim = network_.held[h].claim;
      for (Index j = 0; j < network_.firms; ++j) {
        const bool whole = frozen[j] > network_.ranks;
        const double ahead = debt_ahead(network_, claim, j),
                     left = funds(j, value[j], whole) - ahead;
        const bool marginal =
            claim ? frozen[j] == claim - 1 && (left > 0 || ahead == 0) : whole && left > 0;
        const bool full = claim && frozen[j] >= claim;
        const double kept = whole ? 1 : firm_of(network_, j).interbank_recovery;
        slopes[h][j] = marginal ? kept : 0;
        const double paid = full ? nominal(network_, claim, j) : marginal ? left : 0;
        pay_holders(network_.held[h], j, paid, residual.data());
      }
    }
    for (Index i = 0; i < network_.firms; ++i) residual[i] -= value[i];
    return residual;
  }

  // After the first step the values only rise, and each step but the last finds a new piece.
  bool solve_frozen(const std::vector<int>& frozen, Vector& value) const {
    Slopes slopes(network_.held.size(), Vector(network_.firms)), last;
    for (Index steps = 0; steps < network_.firms + 8; ++steps) {
      Vector step = linearise(frozen, value, slopes);
      // On a singular piece the step is long but finite, and lands on the next piece.
      if (!DirectSolver<T>(network_, slopes, false).solve(step)) return false;
      double largest = 0;
      for (Index i = 0; i < network_.firms; ++i) {
        value[i] = std::max(value[i] + step[i], 0.0);
        largest = std::max(largest, std::abs(step[i]) / (value[i] + firm_of(network_, i).debt));
      }
      // A step on the same piece has only removed rounding error, and so has a tiny one.
      if (slopes == last || (steps > 0 && largest < 1e-14)) return true;
      last = slopes;
    }
    return false;
  }

  // Without a solution, the values run away.
  bool is_bounded(const Vector& value) const {
    double scale = 0;
    for (Index i = 0; i < network_.firms; ++i) scale += external_[i] + firm_of(network_, i).debt;
    return largest_size(value) <= scale * largest_growth<T>(network_.firms);
  }

  const Network<T>& network_;
  const Vector& external_;
};

// Finishes one path of a block, in which the iteration has left its last values.
template <class T>
[[gnu::noinline]] void finish_by_newton(const Network<T>& network, const ValueProblem<T>& problem,
                                        Index path) {
  const auto column = [&](const T* block) {
    return column_of(block, network.firms, problem.paths, path);
  };
  Vector value = column(problem.value);
  Newton<T>(network, column(problem.external)).solve(value);
  for (Index i = 0; i < network.firms; ++i) problem.value[i * problem.paths + path] = T(value[i]);
}

}  // namespace jaxgreeks::INSTRUCTIONS
