// The greatest clearing values, by Gauss-Seidel iteration from "all debt is paid".
//
// Only a change in a payout is sent to its holders, and only a firm that got one is looked at
// again. So the work follows the defaults. Paths that are slow to settle go to Newton's method.
#pragma once

#include "newton.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class X>
class ValueTile {
  using T = typename X::Number;
  using Mask = typename X::Mask;

 public:
  ValueTile(const Network<T>& network, const ValueProblem<T>& problem)
      : network_(network),
        problem_(problem),
        equation_(network),
        firms_(network.firms),
        value_(scratch<X>(firms_)),
        paid_(scratch<X>(firms_ * network.held.size())),
        nominal_income_(firms_),
        changed_(firms_) {
    for (const auto& held : network.held) {
      for (Index j = 0; j < firms_; ++j) {
        pay_holders(held, j, first_payout(held, j), nominal_income_.data());
      }
    }
  }

  void solve(Index first_path) {
    first_ = first_path;
    count_ = problem_.paths - first_;
    X* paid = paid_.get();
    for (const auto& held : network_.held) {
      for (Index i = 0; i < firms_; ++i) *paid++ = first_payout(held, i);
    }
    for (Index i = 0; i < firms_; ++i) value_[i] = load(problem_.external, i) + nominal_income_[i];

    // Default costs allow several solutions, so the descent must start above all of them.
    Mask slow{};
    if (equation_.has_costs() && equation_.equity_is_held()) slow = iterate(true);
    slow = slow | iterate(false);
    if (digits_were_lost()) {
      add_up_afresh();
      slow = slow | iterate(false);
    }
    if (any(slow)) finish_by_newton(slow);
    for (Index i = 0; i < firms_; ++i) value_[i].store(problem_.value + offset(i), count_);
  }

 private:
  Index offset(Index firm) const { return firm * problem_.paths + first_; }
  X load(const T* block, Index firm) const {
    return block ? X::load(block + offset(firm), count_) : X(0);
  }
  T first_payout(const Holdings<T>& held, Index firm) const {
    return held.claim ? equation_.nominal(held.claim, firm) : 0;
  }

  // Sweeps until no payout moves. Returns the lanes in which one still does.
  Mask iterate(bool all_debt_paid) {
    std::fill(changed_.begin(), changed_.end(), 1);
    Mask moving{};
    for (int sweep = 0; sweep < sweep_limit(firms_); ++sweep) {
      moving = Mask{};
      for (Index step = 0; step < firms_; ++step) {
        const Index firm = sweeps_backwards(sweep) ? firms_ - 1 - step : step;
        if (changed_[firm]) update(firm, all_debt_paid, moving);
      }
      if (!any(moving)) break;
    }
    return moving;
  }

  void update(Index firm, bool all_debt_paid, Mask& moving) {
    changed_[firm] = 0;
    X funds = value_[firm];
    if (all_debt_paid) funds = max(funds, X(equation_.total_debt(firm)));
    if (equation_.has_costs()) {
      const X forced = load(problem_.forced, firm);
      const Mask whole = funds >= (all_debt_paid ? funds : equation_.trigger(firm, forced));
      funds = equation_.funds(firm, load(problem_.external, firm), funds, forced, whole);
    }
    X* paid = &paid_[firm];
    for (const auto& held : network_.held) {
      // A claim converges on the scale of its firm: its payout plus the debt ahead of it.
      const X payout = equation_.payout(held.claim, firm, funds);
      const X change = payout - *paid;
      const Mask moved =
          abs(change) > X(network_.tolerance) * (payout + equation_.ahead(held.claim, firm));
      if (any(moved)) {
        moving = moving | moved;
        *paid = payout;
        pay_holders(held, firm, change, value_.get());
        for (Index e = held.start[firm], end = held.start[firm + 1]; e < end; ++e) {
          changed_[held.holder[e]] = 1;
        }
      }
      paid += firms_;
    }
  }

  // A value far below the nominal income is a small difference of large numbers.
  bool digits_were_lost() const {
    Mask lost{};
    for (Index i = 0; i < firms_; ++i) lost = lost | (value_[i] < X(nominal_income_[i] / 16));
    return any(lost);
  }

  void add_up_afresh() {
    for (Index i = 0; i < firms_; ++i) value_[i] = load(problem_.external, i);
    const X* paid = paid_.get();
    for (const auto& held : network_.held) {
      for (Index j = 0; j < firms_; ++j) pay_holders(held, j, *paid++, value_.get());
    }
  }

  void finish_by_newton(const Mask& slow) {
    for (Index lane = 0; lane < std::min(count_, X::kSize); ++lane) {
      if (!slow[lane]) continue;
      Vector external(firms_), forced(firms_), value(firms_);
      for (Index i = 0; i < firms_; ++i) {
        external[i] = problem_.external[offset(i) + lane];
        forced[i] = problem_.forced ? problem_.forced[offset(i) + lane] : 0;
        value[i] = value_[i][lane];
      }
      Newton<T>(network_, external, forced).solve(value);
      for (Index i = 0; i < firms_; ++i) value_[i].set(lane, T(value[i]));
    }
  }

  const Network<T>& network_;
  const ValueProblem<T>& problem_;
  const Equation<T> equation_;
  const Index firms_;
  Index first_ = 0, count_ = 0;
  std::unique_ptr<X[]> value_, paid_;  // [firms] and [held claims, firms]
  std::vector<T> nominal_income_;
  std::vector<std::uint16_t> changed_;  // not char, whose stores could alias everything
};

template <class T>
void solve_values(const Network<T>& network, const ValueProblem<T>& problem,
                  const Parallel& parallel) {
  for_each_tile<ValueTile>(network, problem, parallel);
}

}  // namespace jaxgreeks::INSTRUCTIONS
