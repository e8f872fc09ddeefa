// From plain draws to the total and the scatter of every figure of the total Greeks, as
// pricing/assembly.py defines those. `fused_plain_totals` there names the rows.
#pragma once

#include "chunk.h"

namespace jaxgreeks::INSTRUCTIONS {

// Sums are taken around the first path's value, so that a small scatter keeps its digits.
struct Running {
  using Register = Doubles::Register;

  Register sum{}, square{};
  double origin = 0;

  void add(const Doubles& deviation) {
    const auto& [a, b, c, d] = deviation.part;
    sum += (a + b) + (c + d);
    square += (a * a + b * b) + (c * c + d * d);
  }
  static double across(Register x) { return sum_of_lanes(Lanes<double, 1>(std::in_place, x)); }
};

template <class T>
class PlainMoments {
 public:
  static constexpr Index kPaths = Chunk<T>::kLeastPaths;

  PlainMoments(const Network<T>& network, const FusedProblem<T>& problem)
      : network_(network), problem_(problem), rows_(problem.rows), totals_(network.ranks + 1) {}

  [[gnu::flatten]] void add(const Chunk<T>& chunk) {
    for (Index p = 0; p < kPaths; p += Doubles::kSize) {
      real_ = chunk.weight.get(0, p);
      next_ = rows_.data();
      std::fill(totals_.begin(), totals_.end(), Totals{});
      defaults_ = 0;
      for (Index i = 0; i < chunk.firms; ++i) add_firm(chunk, i, p);
      add_system(chunk);
      count += sum_of_lanes(real_);
    }
  }

  double mean(Index row) const {
    return rows_[row].origin + Running::across(rows_[row].sum) / std::max(count, 1.0);
  }
  double scatter(Index row) const {
    const double sum = Running::across(rows_[row].sum);
    return std::max(Running::across(rows_[row].square) - sum * sum / std::max(count, 1.0), 0.0);
  }

  double count = 0;

 private:
  // One claim on each path of a tile, summed over the firms.
  struct Totals {
    Doubles price = 0;
    std::array<Doubles, 2> slopes{0, 0};  // the sums of the Deltas and of the vegas
    std::array<Doubles, 2> terms{0, 0};   // their parts in the derivatives in rate and maturity
  };

  void record(const Doubles& x) {
    if (count == 0) next_->origin = x[0];
    next_->add((x - next_->origin) * real_);
    ++next_;
  }

  void add_firm(const Chunk<T>& chunk, Index i, Index p) {
    const Doubles value = chunk.value.get(i, p), defaulted = chunk.waterfall.defaulted(i, value);
    const Doubles equity = chunk.waterfall.equity(i, value) * problem_.discount;
    record(equity);
    record(value * problem_.discount);
    record(defaulted);
    defaults_ += defaulted;
    totals_[0].price += equity;
    for (int rank = 0; rank < network_.ranks; ++rank) {
      const Doubles loss = chunk.waterfall.loss(i, rank, value);
      record(loss);
      totals_[rank + 1].price += (Doubles(nominal(network_, rank + 1, i)) - loss) * problem_.discount;
    }
    const auto slopes = chunk.asset_slopes(i, p);
    for (int kind = 0; kind < 2; ++kind) {
      const Doubles slope = slopes[kind] * problem_.discount;
      const T* moves = problem_.term_moves + (kind * chunk.firms + i) * 2;
      Doubles of_value(0);
      for (Index claim = 0; claim < chunk.claims; ++claim) {
        const Doubles greek = slope * chunk.gradient.get(claim * chunk.firms + i, p);
        record(greek);
        of_value += greek;
        Totals& total = totals_[claim];
        total.slopes[kind] += greek;
        for (int term = 0; term < 2; ++term) total.terms[term] += greek * moves[term];
      }
      record(of_value);
    }
  }

  void add_system(const Chunk<T>& chunk) {
    for (int term = 0; term < 2; ++term) {
      const double sign = term ? -1 : 1;  // theta is the effect of less time
      Doubles of_value(0);
      for (const Totals& total : totals_) {
        const Doubles greek = (total.terms[term] + total.price * problem_.discounting[term]) * sign;
        record(greek);
        of_value += greek;
      }
      record(of_value);
    }
    Doubles debt(0), delta(0), vega(0);
    for (Index claim = 0; claim < chunk.claims; ++claim) {
      if (claim) debt += totals_[claim].price;
      delta += totals_[claim].slopes[0];
      vega += totals_[claim].slopes[1];
    }
    const Doubles deadweight(0);
    for (const Doubles& x : {totals_[0].price, debt, defaults_, deadweight}) record(x);
    record(delta * (1.0 / chunk.firms));
    record(vega);
  }

  const Network<T>& network_;
  const FusedProblem<T>& problem_;
  std::vector<Running> rows_;
  std::vector<Totals> totals_;
  Doubles real_, defaults_;
  Running* next_ = nullptr;
};

template <class T>
void plain_moments(const Network<T>& network, const FusedProblem<T>& problem,
                   const Parallel& parallel) {
  const auto parts = sum_in_parts<PlainMoments<T>>(network, problem, parallel);
  for (Index row = 0; row < problem.rows; ++row) {
    double count = 0, mean = 0, scatter = 0;
    for (const auto& part : parts) {  // Chan's update
      if (part->count == 0) continue;
      const double gap = part->mean(row) - mean, share = part->count / (count + part->count);
      scatter += part->scatter(row) + gap * gap * count * share;
      mean += gap * share;
      count += part->count;
    }
    problem.sums[2 * row] = T(mean * count);
    problem.sums[2 * row + 1] = T(scatter);
  }
}

}  // namespace jaxgreeks::INSTRUCTIONS
