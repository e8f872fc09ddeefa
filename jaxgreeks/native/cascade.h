// The income that firms lose after a shock to a cleared network, as in clearing/cascade.py.
//
// Each round finds the losses that have grown, and only then passes them on. Gauss-Seidel would
// need fewer rounds, but at this tolerance it would stop elsewhere than the JAX solver does.
#pragma once

#include "dense.h"
#include "order.h"

namespace jaxgreeks::INSTRUCTIONS {

constexpr int kMostRounds = 100000;

// A shocked firm on many paths, or many firms on one path.
template <class X>
struct Shocked {
  using T = typename X::Number;

  X paid;  // on its debt
  X equity;
  X cushion;  // it is in default once it has lost more income than this
  X costs;    // what it then loses at once
  X drop;

  template <class P>
  static Shocked of(const Firm<P>& firm, X external, X margin, const X& drop, const X& tipped) {
    const X zero(0), debt(firm.debt);
    external = if_greater(tipped, zero, external - margin, external);
    margin = if_greater(tipped, zero, zero, margin);
    const X gross = debt + margin;
    const X at_stake = (X(1) - X(firm.external_recovery)) * external +
                       (X(1) - X(firm.interbank_recovery)) * (gross - external);
    X cushion = if_greater(drop, zero, X(T(INFINITY)), margin);
    cushion = if_greater(zero, margin, X(-1), if_greater(tipped, zero, X(-1), cushion));
    return {if_greater(zero, margin, gross - at_stake, debt), max(margin, zero), cushion,
            if_greater(zero, margin, zero, at_stake), drop};
  }

  X lost_funds(const X& income, const X& interbank_recovery) const {
    return if_greater(income, cushion, interbank_recovery * income + costs,
                      min(income + drop, equity));
  }

  // The claims that rank after this one lose first.
  template <class P>
  X lost_on(bool is_equity, const Claim<P>& claim, const X& lost_funds) const {
    if (is_equity) return min(lost_funds, equity);
    const X behind = equity + max(paid - X(claim.ahead + claim.nominal), X(0));
    return min(max(lost_funds - behind, X(0)), claim.payout(paid));
  }
};

// For a sparse network, with one path in each lane.
template <class X>
class CascadeTile {
  using T = typename X::Number;

 public:
  static constexpr Index kPaths = X::kSize;

  CascadeTile(const Renumbered<T>& network, const CascadeProblem<T>& problem)
      : network_(network),
        problem_(problem),
        firms_(network.firms),
        claims_(network.held.size()),
        shocked_(scratch<Shocked<X>>(firms_)),
        income_(scratch<X>(firms_)),
        sent_(scratch<X>(firms_ * claims_)),
        growth_(scratch<X>(firms_ * claims_)),
        reached_(firms_) {
    for (Index i = 0; i < firms_; ++i) {
      terms_.push_back(firm_of(network, i));
      for (const auto& held : network.held) ranks_.push_back(claim_on(network, held.claim, i));
    }
  }

  [[gnu::flatten]] void solve(Index first_path) {
    first_ = first_path;
    count_ = std::min(kPaths, problem_.paths - first_);
    for (Index i = 0; i < firms_; ++i) {
      const X drop = load(problem_.drop, i), tipped = load(problem_.tipped, i);
      shocked_[i] = Shocked<X>::of(terms_[i], load(problem_.external, i), load(problem_.margin, i),
                                   drop, tipped);
      reached_[i] = any(drop + tipped > X(0));
      income_[i] = X(0);
    }
    std::fill_n(sent_.get(), firms_ * claims_, X(0));
    bool moving = next_round();
    store(problem_.first_round);
    for (int round = 0; moving && round < kMostRounds; ++round) moving = next_round();
    if (moving) std::fill_n(income_.get(), firms_, X(T(NAN)));
    store(problem_.income);
  }

 private:
  Index offset(Index firm) const { return network_.order[firm] * problem_.paths + first_; }
  X load(const T* block, Index firm) const {
    return block ? X::load(block + offset(firm), count_) : X(0);
  }
  void store(T* block) const {
    for (Index i = 0; i < firms_; ++i) income_[i].store(block + offset(i), count_);
  }

  // Returns whether any loss was passed on.
  [[gnu::noinline, gnu::flatten]] bool next_round() {
    grown_.clear();
    for (Index i = 0; i < firms_; ++i) {
      if (!std::exchange(reached_[i], 0)) continue;
      const X funds = shocked_[i].lost_funds(income_[i], terms_[i].interbank_recovery);
      for (Index h = 0; h < claims_; ++h) {
        const Index at = i * claims_ + h;
        const X now = shocked_[i].lost_on(!network_.held[h].claim, ranks_[at], funds);
        const X growth = now - sent_[at], allowed = now * network_.tolerance;
        if (!any(growth > allowed)) continue;
        growth_[grown_.size()] = if_greater(growth, allowed, growth, X(0));
        sent_[at] = if_greater(growth, allowed, now, sent_[at]);
        grown_.push_back({i, h});
      }
    }
    X* income = income_.get();
    for (std::size_t k = 0; k < grown_.size(); ++k) {
      const auto [firm, h] = grown_[k];
      const auto [claim, start, holder, share] = network_.held[h];
      const X growth = growth_[k];
      for (Index e = start[firm], end = start[firm + 1]; e < end; ++e) {
        income[holder[e]] += X(share[e]) * growth;
        reached_[holder[e]] = 1;
      }
    }
    return !grown_.empty();
  }

  const Renumbered<T>& network_;
  const CascadeProblem<T>& problem_;
  const Index firms_, claims_;
  Index first_ = 0, count_ = 0;
  Scratch<Shocked<X>> shocked_;
  Scratch<X> income_, sent_, growth_;  // [firms], [firms, held claims] and [grown]
  std::vector<Firm<T>> terms_;
  std::vector<Claim<T>> ranks_;                 // [firms, held claims]
  std::vector<std::pair<Index, Index>> grown_;  // firm and held claim
  std::vector<std::uint16_t> reached_;
};

// For a dense network, one path at a time.
template <class T>
class DenseCascade {
  using X = typename DenseColumns<T>::X;
  using Row = typename DenseColumns<T>::Row;

 public:
  static constexpr Index kPaths = DenseColumns<T>::kPaths;

  DenseCascade(const Network<T>& network, const CascadeProblem<T>& problem)
      : network_(network),
        problem_(problem),
        holdings_(network),
        terms_(network, holdings_.width),
        shocked_(holdings_.width),
        sent_(terms_.claims.size()) {
    external_ = margin_ = drop_ = tipped_ = first_round_ = income_ = holdings_.blank_tile();
  }

  void solve(Index first) {
    holdings_.load(problem_.external, problem_.paths, first, external_);
    holdings_.load(problem_.margin, problem_.paths, first, margin_);
    holdings_.load(problem_.drop, problem_.paths, first, drop_);
    holdings_.load(problem_.tipped, problem_.paths, first, tipped_);
    for (Index p = 0; p < std::min(kPaths, problem_.paths - first); ++p) solve_path(p);
    holdings_.store(first_round_, problem_.first_round, problem_.paths, first);
    holdings_.store(income_, problem_.income, problem_.paths, first);
  }

 private:
  [[gnu::flatten]] void solve_path(Index p) {
    Row& income = income_[p];
    for (Index c = 0; c < holdings_.width; ++c) {
      shocked_[c] = Shocked<X>::of(terms_.firms[c], external_[p][c], margin_[p][c], drop_[p][c],
                                   tipped_[p][c]);
      income[c] = X(0);
    }
    std::fill(sent_.begin(), sent_.end(), X(0));
    bool moving = next_round(income);
    first_round_[p] = income;
    for (int round = 0; moving && round < kMostRounds; ++round) moving = next_round(income);
    if (moving) std::fill(income.begin(), income.end(), X(T(NAN)));
  }

  [[gnu::noinline, gnu::flatten]] bool next_round(Row& income) {
    const Index width = holdings_.width, claims = network_.held.size();
    for (Index c = 0; c < width; ++c) {
      const X funds = shocked_[c].lost_funds(income[c], terms_.firms[c].interbank_recovery);
      for (Index h = 0; h < claims; ++h) {
        const X now =
            shocked_[c].lost_on(!network_.held[h].claim, terms_.claims[h * width + c], funds);
        holdings_.note(h, c, now, now * network_.tolerance, sent_[h * width + c]);
      }
    }
    return holdings_.add_noted(income);
  }

  const Network<T>& network_;
  const CascadeProblem<T>& problem_;
  DenseColumns<T> holdings_;
  const DenseTerms<T> terms_;
  std::vector<Shocked<X>> shocked_;
  Row sent_;  // [held claims, width]
  std::vector<Row> external_, margin_, drop_, tipped_, first_round_, income_;  // for each path
};

}  // namespace jaxgreeks::INSTRUCTIONS
