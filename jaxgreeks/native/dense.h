// The same solves for a dense network: one path at a time, with the lanes running along the firms.
//
// Each round finds the payouts that have changed, and adds just those columns of the holdings. So
// a path costs its own defaults, and not those of the paths beside it.
#pragma once

#include <array>

#include "newton.h"

namespace jaxgreeks::INSTRUCTIONS {

// The holdings matrices as padded columns.
template <class T>
class DenseColumns {
 public:
  using X = Lanes<T, 4>;
  using Row = std::vector<X>;  // one number for each firm
  static constexpr Index kPaths = 16;

  explicit DenseColumns(const Network<T>& network)
      : firms(network.firms),
        width(ceil_div(firms, X::kSize)),
        columns_(network.held.size() * firms * width, X(0)),
        changes_(width),
        pending_(network.held.size() * firms) {
    T* matrix = numbers(columns_.data());
    for (const auto& held : network.held) {
      for (Index j = 0; j < firms; ++j) {
        for (Index e = held.start[j]; e < held.start[j + 1]; ++e) {
          matrix[j * width * X::kSize + held.holder[e]] = held.share[e];
        }
      }
      matrix += firms * width * X::kSize;
    }
  }

  Row blank() const { return Row(width, X(0)); }
  std::vector<Row> blank_tile() const { return std::vector<Row>(kPaths, blank()); }

  // Copies the paths of a tile from a block, and back, by whole cache lines.
  void load(const T* block, Index paths, Index first, std::vector<Row>& tile) const {
    const Index count = std::min(kPaths, paths - first);
    for (Index i = 0, end = block ? firms : 0; i < end; ++i) {
      for (Index p = 0; p < count; ++p) numbers(tile[p].data())[i] = block[i * paths + first + p];
    }
  }
  void store(std::vector<Row>& tile, T* block, Index paths, Index first) const {
    const Index count = std::min(kPaths, paths - first);
    for (Index i = 0, end = firms; i < end; ++i) {
      for (Index p = 0; p < count; ++p) block[i * paths + first + p] = numbers(tile[p].data())[i];
    }
  }

  // Where `now` differs from `sent` by more than `allowed`, notes the change for add_noted.
  void note(Index matrix, Index part, const X& now, const X& allowed, X& sent) {
    const X change = now - sent;
    std::uint64_t moved = (abs(change) > allowed).bits;
    if (!moved) return;
    sent = if_greater(abs(change), allowed, now, sent);
    changes_[part] = change;
    for (; moved; moved &= moved - 1) {
      const Index firm = part * X::kSize + __builtin_ctzll(moved);
      pending_[count_++] = {(matrix * firms + firm) * width, numbers(changes_.data())[firm]};
    }
  }

  Index noted() const { return count_; }

  // sum += holdings @ changes. Returns whether there were any.
  bool add_noted(Row& sum) {
    const Index count = std::exchange(count_, 0);
    for (Index part = 0; count && part < width; ++part) {
      const X* columns = &columns_[part];
      X even = sum[part], odd(0);
      Index k = 0;
      for (; k + 1 < count; k += 2) {
        even += columns[pending_[k].column] * pending_[k].change;
        odd += columns[pending_[k + 1].column] * pending_[k + 1].change;
      }
      if (k < count) even += columns[pending_[k].column] * pending_[k].change;
      sum[part] = even + odd;
    }
    return count;
  }

  // holdings[:, firm] . x, for four firms and each x. They share their loads, which set the pace.
  template <std::size_t Sides>
  std::array<T, 4 * Sides> sums_over_holders(Index matrix, const Index* four,
                                             const std::array<Row*, Sides>& x) const {
    using One = Lanes<T, 1>;
    const auto registers = [](const X* lanes) { return reinterpret_cast<const One*>(lanes); };
    One sums[4 * Sides];
    std::fill_n(sums, 4 * Sides, One(0));
    for (Index r = 0; r < 4 * width; ++r) {
#pragma GCC unroll 8
      for (std::size_t k = 0; k < 4 * Sides; ++k) {
        const X* column = &columns_[(matrix * firms + four[k % 4]) * width];
        sums[k] += registers(column)[r] * registers(x[k / 4]->data())[r];
      }
    }
    std::array<T, 4 * Sides> found;
#pragma GCC unroll 8
    for (std::size_t k = 0; k < 4 * Sides; ++k) found[k] = sum_of_lanes(sums[k]);
    return found;
  }

  const Index firms, width;

 private:
  struct Pending {
    Index column;
    T change;
  };
  std::vector<X> columns_, changes_;
  std::vector<Pending> pending_;
  Index count_ = 0;
};

// The firms' debts and recoveries, with the lanes along the firms.
template <class T>
struct DenseTerms {
  using X = typename DenseColumns<T>::X;

  std::vector<Firm<X>> firms;    // [width]
  std::vector<Claim<X>> claims;  // [held claims, width]

  DenseTerms(const Network<T>& network, Index width)
      : firms(width, {0, 0, 0}), claims(network.held.size() * width, {0, 0}) {
    for (Index i = 0; i < network.firms; ++i) {
      const Index lane = i % X::kSize;
      Index part = i / X::kSize;
      const Firm<T> firm = firm_of(network, i);
      firms[part].debt.set(lane, firm.debt);
      firms[part].external_recovery.set(lane, firm.external_recovery);
      firms[part].interbank_recovery.set(lane, firm.interbank_recovery);
      for (const auto& held : network.held) {
        claims[part].ahead.set(lane, debt_ahead(network, held.claim, i));
        claims[part].nominal.set(lane, nominal(network, held.claim, i));
        part += width;
      }
    }
  }
};

template <class T>
class DenseValues {
  using X = typename DenseColumns<T>::X;
  using Row = typename DenseColumns<T>::Row;

 public:
  static constexpr Index kPaths = DenseColumns<T>::kPaths;

  DenseValues(const Network<T>& network, const ValueProblem<T>& problem)
      : network_(network),
        problem_(problem),
        holdings_(network),
        terms_(network, holdings_.width),
        first_paid_(terms_.claims.size(), X(0)) {
    value_ = external_ = nominal_income_ = holdings_.blank();
    values_ = externals_ = holdings_.blank_tile();
    const std::vector<T> income = nominal_income(network);
    std::copy(income.begin(), income.end(), numbers(nominal_income_.data()));
    for (std::size_t h = 0; h < network.held.size(); ++h) {
      T* paid = numbers(&first_paid_[h * holdings_.width]);
      for (Index i = 0; i < network.firms; ++i) {
        paid[i] = first_payout(network, network.held[h].claim, i);
      }
    }
  }

  void solve(Index first) {
    holdings_.load(problem_.external, problem_.paths, first, externals_);
    std::vector<Index> slow;
    for (Index p = 0; p < std::min(kPaths, problem_.paths - first); ++p) {
      external_.swap(externals_[p]);
      if (!solve_path()) slow.push_back(first + p);
      value_.swap(values_[p]);
    }
    holdings_.store(values_, problem_.value, problem_.paths, first);
    for (Index path : slow) finish_by_newton(network_, problem_, path);
  }

 private:
  bool solve_path() {
    paid_ = first_paid_;
    for (Index c = 0; c < holdings_.width; ++c) value_[c] = external_[c] + nominal_income_[c];
    // Default costs allow several solutions, so the descent must start above all of them.
    bool settled = !(network_.recovery && equity_is_held(network_)) || iterate(true);
    settled &= iterate(false);
    if (!digits_were_lost()) return settled;
    add_up_afresh();
    return iterate(false) && settled;
  }

  [[gnu::flatten]] bool iterate(bool all_debt_paid) {
    const Index width = holdings_.width, claims = network_.held.size();
    for (int round = 0; round < sweep_limit(network_.firms); ++round) {
      bool moved = false;
      for (Index c = 0; c < width; ++c) {
        const Firm<X>& firm = terms_.firms[c];
        X funds = all_debt_paid ? max(value_[c], firm.debt) : value_[c];
        if (network_.recovery) {
          const X trigger = all_debt_paid ? funds : firm.template trigger<T, X>();
          funds = firm.funds(external_[c], funds, trigger);
        }
        for (Index h = 0; h < claims; ++h) {
          const Claim<X>& claim = terms_.claims[h * width + c];
          const X payout = claim.payout(funds),
                  allowed = (payout + claim.ahead) * network_.tolerance;
          holdings_.note(h, c, payout, allowed, paid_[h * width + c]);
        }
        // Changes that reach the later firms in this round save rounds, but a few do not repay it.
        if (holdings_.noted() >= 8) moved = holdings_.add_noted(value_);
      }
      if (!holdings_.add_noted(value_) && !moved) return true;
    }
    return false;
  }

  bool digits_were_lost() const {
    bool lost = false;
    for (Index c = 0; c < holdings_.width; ++c) {
      lost |= any(nominal_income_[c] * T(kCancellation) > value_[c]);
    }
    return lost;
  }

  void add_up_afresh() {
    value_ = external_;
    for (Index at = 0; at < Index(paid_.size()); ++at) {
      X nothing(0);
      holdings_.note(at / holdings_.width, at % holdings_.width, paid_[at], X(0), nothing);
    }
    holdings_.add_noted(value_);
  }

  const Network<T>& network_;
  const ValueProblem<T>& problem_;
  DenseColumns<T> holdings_;
  const DenseTerms<T> terms_;
  Row first_paid_, paid_;  // [held claims, width]
  Row value_, external_, nominal_income_;
  std::vector<Row> values_, externals_;  // for each path of the tile
};

// The tangent is x = b + sum(holdings @ (slope * x)), and the adjoint x = b + sum(slope *
// (transposed @ x)). An adjoint can have several right-hand sides.
template <class T, int Sides = 1>
class DenseLinear {
  using X = typename DenseColumns<T>::X;
  using Row = typename DenseColumns<T>::Row;

 public:
  static constexpr Index kPaths = DenseColumns<T>::kPaths;

  DenseLinear(const Network<T>& network, const LinearProblem<T>& problem)
      : network_(network),
        problem_(problem),
        holdings_(network),
        slopes_(network.held.size(), holdings_.blank_tile()),
        b_(Sides, holdings_.blank_tile()),
        x_(b_),
        sent_(network.held.size(), holdings_.blank()) {}

  void solve(Index first) {
    const Index size = network_.firms * problem_.paths;
    for (int s = 0; s < Sides; ++s)
      holdings_.load(problem_.b + s * size, problem_.paths, first, b_[s]);
    for (std::size_t h = 0; h < slopes_.size(); ++h) {
      holdings_.load(problem_.slopes[h], problem_.paths, first, slopes_[h]);
    }
    std::vector<Index> slow;
    for (Index p = 0; p < std::min(kPaths, problem_.paths - first); ++p) {
      if (!(problem_.transposed ? adjoint(p) : tangent(p))) slow.push_back(first + p);
    }
    for (int s = 0; s < Sides; ++s) {
      holdings_.store(x_[s], problem_.x + s * size, problem_.paths, first);
      for (Index path : slow) solve_directly(network_, problem_.side(s, network_.firms), path);
    }
  }

 private:
  [[gnu::flatten]] bool tangent(Index p) {
    Row& x = x_[0][p] = b_[0][p];
    for (Row& sent : sent_) std::fill(sent.begin(), sent.end(), X(0));
    for (int round = 0; round < sweep_limit(network_.firms); ++round) {
      for (std::size_t h = 0; h < slopes_.size(); ++h) {
        for (Index c = 0; c < holdings_.width; ++c) {
          const X now = slopes_[h][p][c] * x[c];
          holdings_.note(h, c, now, abs(now) * network_.tolerance, sent_[h][c]);
        }
      }
      if (!holdings_.add_noted(x)) return true;
    }
    return false;
  }

  // Gauss-Seidel over the firms that have a slope. Where only debt is held, those are in default.
  [[gnu::flatten]] bool adjoint(Index p) {
    active_.clear();
    for (Index c = 0; c < holdings_.width; ++c) {
      std::uint64_t sloped = 0;
      for (const auto& slopes : slopes_) sloped |= (abs(slopes[p][c]) > X(0)).bits;
      for (; sloped; sloped &= sloped - 1)
        active_.push_back(c * X::kSize + __builtin_ctzll(sloped));
    }
    while (active_.size() % 4) active_.push_back(active_.back());
    for (int s = 0; s < Sides; ++s) x_[s][p] = b_[s][p];
    const Index size = active_.size();
    for (int sweep = 0; sweep < sweep_limit(network_.firms); ++sweep) {
      bool moving = false;
      for (Index step = 0; step < size; step += 4) {
        moving |= update(p, &active_[sweeps_backwards(sweep) ? size - 4 - step : step]);
      }
      if (!moving) return true;
    }
    return false;
  }

  // Returns whether the adjoint of any of the four firms has moved.
  bool update(Index p, const Index* four) {
    std::array<Row*, Sides> x;
    for (int s = 0; s < Sides; ++s) x[s] = &x_[s][p];
    T passed[4 * Sides] = {};
    for (std::size_t h = 0; h < slopes_.size(); ++h) {
      const T* slope = numbers(slopes_[h][p].data());
      if (std::all_of(four, four + 4, [=](Index firm) { return slope[firm] == 0; })) continue;
      const auto sums = holdings_.sums_over_holders(h, four, x);
      for (int k = 0; k < 4 * Sides; ++k) passed[k] += slope[four[k % 4]] * sums[k];
    }
    bool moved = false;
    for (int k = 0; k < 4 * Sides; ++k) {
      const T b = numbers(b_[k / 4][p].data())[four[k % 4]], now = b + passed[k];
      const T change = now - std::exchange(numbers(x[k / 4]->data())[four[k % 4]], now);
      moved |= std::abs(change) > network_.tolerance * (std::abs(now) + std::abs(b));
    }
    return moved;
  }

  const Network<T>& network_;
  const LinearProblem<T>& problem_;
  DenseColumns<T> holdings_;
  std::vector<std::vector<Row>> slopes_;  // for each held claim and path of the tile
  std::vector<std::vector<Row>> b_, x_;   // for each side and path
  std::vector<Row> sent_;                 // for each held claim
  std::vector<Index> active_;             // the firms that pass a change on
};

}  // namespace jaxgreeks::INSTRUCTIONS
