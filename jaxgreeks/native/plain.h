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

  void add(const Chunk<T>& chunk) {
    for (Index p = 0; p < kPaths; p += Doubles::kSize) {
      real_ = chunk.weight.get(0, p);
      const double paths = sum_of_lanes(real_);
      if (count == 0) add_tile<Use::kOrigin>(chunk, p);
      paths == Doubles::kSize ? add_tile<Use::kAll>(chunk, p) : add_tile<Use::kReal>(chunk, p);
      count += paths;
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
  // What becomes of a figure: its first path sets the origin, or all or only the real ones are
  // added.
  enum class Use { kOrigin, kAll, kReal };

  // One claim on each path of a tile, summed over the firms: its price, spot times Delta, and
  // volatility times vega.
  struct Totals {
    Doubles price = 0;
    std::array<Doubles, 2> elasticity{0, 0};
  };

  template <Use use>
  [[gnu::noinline, gnu::flatten]] void add_tile(const Chunk<T>& chunk, Index p) {
    Running* row = rows_.data();
    const auto record = [&](const Doubles& x) {
      if (use == Use::kOrigin) row->origin = x[0];
      if (use == Use::kAll) row->add(x - row->origin);
      if (use == Use::kReal) row->add((x - row->origin) * real_);
      ++row;
    };
    std::fill(totals_.begin(), totals_.end(), Totals{});
    const double discount = problem_.discount;
    Doubles defaults(0);
    std::array<Doubles, 2> of_system{0, 0};  // the sums of all Deltas and of all vegas
    for (Index i = 0; i < chunk.firms; ++i) {
      const Doubles value = chunk.value.get(i, p), defaulted = chunk.waterfall.defaulted(i, value);
      const Doubles equity = chunk.waterfall.equity(i, value) * discount;
      record(equity);
      record(value * discount);
      record(defaulted);
      defaults += defaulted;
      totals_[0].price += equity;
      for (int rank = 0; rank < network_.ranks; ++rank) {
        const Doubles loss = chunk.waterfall.loss(i, rank, value);
        record(loss);
        totals_[rank + 1].price += (Doubles(nominal(network_, rank + 1, i)) - loss) * discount;
      }
      const auto slopes = chunk.asset_slopes(i, p);
      for (int kind = 0; kind < 2; ++kind) {
        const Doubles slope = slopes[kind] * discount;
        const double parameter = (kind ? problem_.volatility : problem_.spot)[i];
        Doubles of_value(0);
        for (Index claim = 0; claim < chunk.claims; ++claim) {
          const Doubles greek = slope * chunk.gradient.get(claim * chunk.firms + i, p);
          record(greek);
          of_value += greek;
          totals_[claim].elasticity[kind] += greek * parameter;
        }
        record(of_value);
        of_system[kind] += of_value;
      }
    }
    for (const auto greek : {&PlainMoments::rho, &PlainMoments::theta}) {
      Doubles of_value(0);
      for (const Totals& claim : totals_) {
        record((this->*greek)(claim));
        of_value += (this->*greek)(claim);
      }
      record(of_value);
    }
    Doubles debt(0);
    for (Index claim = 1; claim < chunk.claims; ++claim) debt += totals_[claim].price;
    const Doubles deadweight(0), delta = of_system[0] * (1.0 / chunk.firms);
    for (const Doubles& x : {totals_[0].price, debt, defaults, deadweight, delta, of_system[1]}) {
      record(x);
    }
  }

  // By the chain rule of Law.term_moves.
  Doubles rho(const Totals& claim) const {
    return (claim.elasticity[0] - claim.price) * problem_.maturity;
  }
  Doubles theta(const Totals& claim) const {
    return (claim.price - claim.elasticity[0]) * problem_.rate -
           claim.elasticity[1] * (0.5 / problem_.maturity);
  }

  const Network<T>& network_;
  const FusedProblem<T>& problem_;
  std::vector<Running> rows_;
  std::vector<Totals> totals_;
  Doubles real_;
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
