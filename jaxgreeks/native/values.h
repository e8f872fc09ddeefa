// The greatest clearing values of a sparse network, by Gauss-Seidel iteration from "all debt is
// paid", with one path in each lane.
//
// Only a change in a payout is sent to its holders, and only a firm that got one is looked at
// again. So the work follows the defaults. Paths that are slow to settle go to Newton's method.
#pragma once

#include "newton.h"
#include "order.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class X>
class ValueTile {
  using T = typename X::Number;
  using Mask = typename X::Mask;

 public:
  static constexpr Index kPaths = X::kSize;

  ValueTile(const Renumbered<T>& network, const ValueProblem<T>& problem)
      : network_(network),
        problem_(problem),
        firms_(network.firms),
        value_(scratch<X>(firms_)),
        paid_(scratch<X>(firms_ * network.held.size())),
        nominal_income_(nominal_income(network)),
        changed_(firms_) {
    for (Index i = 0; i < firms_; ++i) {
      if (network.recovery) terms_.push_back(firm_of(network, i));
      for (const auto& held : network.held) claims_.push_back(claim_on(network, held.claim, i));
    }
  }

  [[gnu::flatten]] void solve(Index first_path) {
    first_ = first_path;
    count_ = std::min(kPaths, problem_.paths - first_);
    X* paid = paid_.get();
    for (Index i = 0; i < firms_; ++i) {
      for (const auto& held : network_.held) *paid++ = first_payout(network_, held.claim, i);
      value_[i] = load(problem_.external, i) + nominal_income_[i];
    }
    // Default costs allow several solutions, so the descent must start above all of them.
    Mask slow{};
    if (network_.recovery && equity_is_held(network_)) slow = iterate<true, true>();
    slow = slow | settle();
    if (digits_were_lost()) {
      add_up_afresh();
      slow = slow | settle();
    }
    for (Index i = 0; i < firms_; ++i) value_[i].store(problem_.value + offset(i), count_);
    for (Index lane = 0; any(slow) && lane < count_; ++lane) {
      if (slow[lane]) finish_by_newton(network_.original, problem_, first_ + lane);
    }
  }

 private:
  Index offset(Index firm) const { return network_.order[firm] * problem_.paths + first_; }
  X load(const T* block, Index firm) const { return X::load(block + offset(firm), count_); }

  Mask settle() { return network_.recovery ? iterate<true, false>() : iterate<false, false>(); }

  // Sweeps until no payout moves. Returns the lanes in which one still does.
  template <bool Costs, bool AllDebtPaid>
  [[gnu::noinline, gnu::flatten]] Mask iterate() {
    std::fill(changed_.begin(), changed_.end(), 1);
    Mask moving{};
    for (int sweep = 0; sweep < sweep_limit(firms_); ++sweep) {
      moving = Mask{};
      for (Index step = 0; step < firms_; ++step) {
        const Index firm = sweeps_backwards(sweep) ? firms_ - 1 - step : step;
        if (changed_[firm]) moving = moving | pay(firm, funds<Costs, AllDebtPaid>(firm));
      }
      if (!any(moving)) break;
    }
    return moving;
  }

  template <bool Costs, bool AllDebtPaid>
  X funds(Index firm) const {
    if (!Costs) return value_[firm];
    const Firm<T>& terms = terms_[firm];
    const X value = AllDebtPaid ? max(value_[firm], X(terms.debt)) : value_[firm];
    const X trigger = AllDebtPaid ? value : terms.template trigger<T, X>();
    return terms.funds(load(problem_.external, firm), value, trigger);
  }

  Mask pay(Index firm, const X& funds) {
    changed_[firm] = 0;
    Mask moving{};
    Index at = firm * network_.held.size();
    for (const auto& held : network_.held) {
      // A claim converges on the scale of its firm: its payout plus the debt ahead of it.
      const Claim<T> claim = claims_[at];
      const X payout = claim.payout(funds), change = payout - paid_[at];
      const Mask moved = abs(change) > X(network_.tolerance) * (payout + claim.ahead);
      if (any(moved)) {
        moving = moving | moved;
        paid_[at] = payout;
        send(held, firm, change);
      }
      ++at;
    }
    return moving;
  }

  void send(const Holdings<T>& held, Index firm, const X& change) {
    X* value = value_.get();
    std::uint16_t* changed = changed_.data();
    const auto [claim, start, holder, share] = held;
    for (Index e = start[firm], end = start[firm + 1]; e < end; ++e) {
      value[holder[e]] += X(share[e]) * change;
      changed[holder[e]] = 1;
    }
  }

  bool digits_were_lost() const {
    Mask lost{};
    for (Index i = 0; i < firms_; ++i)
      lost = lost | (X(nominal_income_[i] * T(kCancellation)) > value_[i]);
    return any(lost);
  }

  void add_up_afresh() {
    for (Index i = 0; i < firms_; ++i) value_[i] = load(problem_.external, i);
    const X* paid = paid_.get();
    for (Index j = 0; j < firms_; ++j) {
      for (const auto& held : network_.held) pay_holders(held, j, *paid++, value_.get());
    }
  }

  const Renumbered<T>& network_;
  const ValueProblem<T>& problem_;
  const Index firms_;
  Index first_ = 0, count_ = 0;
  Scratch<X> value_, paid_;  // [firms] and [firms, held claims]
  std::vector<Firm<T>> terms_;
  std::vector<Claim<T>> claims_;  // [firms, held claims]
  const std::vector<T> nominal_income_;
  std::vector<std::uint16_t> changed_;  // not char, whose stores could alias everything
};

}  // namespace jaxgreeks::INSTRUCTIONS
