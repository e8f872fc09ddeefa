// From draws to the sums of each Sobol replicate, with the controls of estimators/controls.py and
// the counts of estimators/rare_events.py. estimators/fused.py names the rows.
#pragma once

#include "chunk.h"

namespace jaxgreeks::INSTRUCTIONS {

// A quantity, and its derivatives in the firm's spot and in its volatility.
using Sloped = std::array<Doubles, 3>;

template <class T>
class ReplicateSums {
  static constexpr Index kWidth = std::max(kReplicates, Doubles::kSize);  // of a row of sums

 public:
  static constexpr Index kPaths = 64;

  ReplicateSums(const Network<T>& network, const FusedProblem<T>& problem)
      : network_(network),
        problem_(problem),
        nominal_income_(nominal_income(network)),
        income_(network.firms, kPaths),
        sums_(problem.rows * kWidth) {}

  [[gnu::noinline, gnu::flatten]] void add(const Chunk<T>& chunk) {
    if (problem_.median) first_round(chunk);
    double* rows = sums_.data();
    for (Index p = 0; p < kPaths; p += Doubles::kSize) {
      const Doubles weight = chunk.weight.get(0, p);
      start(rows, p);
      record(weight);
      record(if_greater(weight, 0, 1, 0));
    }
    for (Index i = 0; i < chunk.firms; ++i) {
      rows = next_ - (kPaths - Doubles::kSize) % kWidth;
      for (Index p = 0; p < kPaths; p += Doubles::kSize) {
        start(rows, p);
        add_payoffs(chunk, i, p);
        if (problem_.greeks) add_gradients(chunk, i, p);
        if (problem_.median) add_controls(chunk, i, p);
      }
    }
  }

  double total(Index row, Index replicate) const {
    double sum = 0;
    for (Index at = replicate; at < kWidth; at += kReplicates) sum += sums_[row * kWidth + at];
    return sum;
  }

 private:
  struct Put {
    Sloped value, probability;
  };
  // An asset given the others: its forward and deviation, and how those move.
  struct Conditional {
    Sloped forward;
    double deviation, in_volatility;
  };

  void start(double* rows, Index path) { next_ = rows + path % kWidth; }
  void record(const Doubles& x) {
    (Doubles::load(next_) + x).store(next_);
    next_ += kWidth;
  }

  // The income after one round of defaults, in which every issuer has its median income.
  [[gnu::noinline, gnu::flatten]] void first_round(const Chunk<T>& chunk) {
    for (Index p = 0; p < kPaths; p += Doubles::kSize) {
      for (Index i = 0; i < chunk.firms; ++i) income_.set(i, p, 0);
      for (const auto& held : network_.held) {
        for (Index j = 0; j < chunk.firms; ++j) {
          const Doubles value = chunk.external.get(j, p) + problem_.median[j];
          const Doubles change = held.claim
                                     ? Doubles(0) - chunk.waterfall.loss(j, held.claim - 1, value)
                                     : chunk.waterfall.equity(j, value);
          if (!any(abs(change) > Doubles(0))) continue;
          for (Index e = held.start[j], end = held.start[j + 1]; e < end; ++e) {
            const Index i = held.holder[e];
            if (i != j) income_.set(i, p, income_.get(i, p) + change * held.share[e]);
          }
        }
      }
    }
  }

  void add_payoffs(const Chunk<T>& chunk, Index i, Index p) {
    const Doubles weight = chunk.weight.get(0, p), value = chunk.value.get(i, p);
    record(weight * chunk.external.get(i, p));
    record(weight * chunk.waterfall.equity(i, value));
    record(weight * chunk.waterfall.defaulted(i, value));
    for (int rank = 0; rank < network_.ranks; ++rank) {
      record(weight * chunk.waterfall.loss(i, rank, value));
    }
  }

  void add_gradients(const Chunk<T>& chunk, Index i, Index p) {
    for (const Doubles& slope : chunk.asset_slopes(i, p)) {
      record(slope);
      for (Index claim = 0; claim < chunk.claims; ++claim) {
        record(slope * chunk.gradient.get(claim * chunk.firms + i, p));
      }
    }
  }

  Conditional given_others(const Chunk<T>& chunk, Index i, Index p) const {
    const double s = chunk.deviation(i), width = problem_.width[i];
    const double explained = s * (1 - width * width);
    Doubles mean(0), growth(problem_.growth);
    if (problem_.mean.draws) {
      mean = chunk.mean.get(i, p);
      growth = growth * exp((mean - explained / 2) * s);
    }
    const Doubles forward = growth * problem_.spot[i];
    return {{forward, growth, forward * (mean - explained) * problem_.root_time},
            s * width,
            problem_.root_time * width};
  }

  // As in assets/lognormal.py.
  [[gnu::noinline, gnu::flatten]] static Put put(const Conditional& asset, const Doubles& strike) {
    const auto& [forward, in_spot, in_volatility] = asset.forward;
    const auto [probability, share, density, d] = tails(forward, asset.deviation, strike);
    const double deviation = asset.deviation > 0 ? asset.deviation : 1;
    const Doubles per_forward = density / (if_greater(forward, 0, forward, 1) * -deviation);
    const Doubles widening = density * asset.in_volatility;
    return {{strike * probability - forward * share, Doubles(0) - share * in_spot,
             strike * widening - share * in_volatility},
            {probability, per_forward * in_spot,
             per_forward * in_volatility + widening * (Doubles(1) - d * (1 / deviation))}};
  }

  // Independent assets have the same put at the median income on every path.
  Put median_put(const Conditional& asset, double strike, Index place) {
    if (problem_.mean.draws) return put(asset, strike);
    if (place == Index(median_puts_.size())) {
      const Put found = put(asset, strike);
      auto& kept = median_puts_.emplace_back();
      for (int k = 0; k < 3; ++k) kept[k] = {found.value[k][0], found.probability[k][0]};
    }
    const auto& kept = median_puts_[place];
    return {{kept[0].first, kept[1].first, kept[2].first},
            {kept[0].second, kept[1].second, kept[2].second}};
  }

  void add_controls(const Chunk<T>& chunk, Index i, Index p) {
    const Doubles weight = chunk.weight.get(0, p), external = chunk.external.get(i, p);
    const Doubles income = income_.get(i, p) + nominal_income_[i];
    const Conditional asset = given_others(chunk, i, p);
    const auto slopes = chunk.asset_slopes(i, p);
    const int kinds = problem_.greeks ? 3 : 1;
    Sloped senior{0, 0, 0};  // the shortfall of the ranks before this one
    for (int rank = 0; rank < network_.ranks; ++rank) {
      const double level = chunk.waterfall.level(i, rank);
      const Doubles strike = Doubles(level) - income;
      const Put median = median_put(asset, level - problem_.median[i], i * network_.ranks + rank);
      const Put integrated = put(asset, strike);
      const Doubles below = if_greater(strike, 0, if_greater(external, strike, 0, 1), 0);
      const Sloped certain{weight * (strike - external), Doubles(0) - slopes[0],
                           Doubles(0) - slopes[1]};
      for (int k = 0; k < kinds; ++k) {
        const Doubles shortfall =
            below * certain[k] + weight * (median.value[k] - integrated.value[k]);
        record(shortfall - senior[k]);
        senior[k] = shortfall;
      }
      if (problem_.greeks) add_encounters(chunk, i, p, level, income, asset.deviation);
      for (int k = 0; k < kinds && rank == network_.ranks - 1; ++k) {
        const Doubles smoothing = median.probability[k] - integrated.probability[k];
        record(weight * (k ? smoothing : below + smoothing));
      }
    }
  }

  void add_encounters(const Chunk<T>& chunk, Index i, Index p, double level, const Doubles& income,
                      double deviation) {
    const Doubles weight = chunk.weight.get(0, p), real = if_greater(weight, 0, 1, 0);
    const Doubles external = chunk.external.get(i, p), value = chunk.value.get(i, p);
    const Doubles margin = value - level, window = external * (deviation / 2);
    const Doubles chance = min(abs(value - external - income) / window, Doubles(1));
    const Doubles band = if_greater(margin, 0, if_greater(window, margin, chance, 0), 0);
    const Doubles lost = if_greater(margin, 0, 0, 1);
    record(real * lost);
    record(real * band);
    record(weight * lost);
    record(weight * weight * band);
  }

  const Network<T>& network_;
  const FusedProblem<T>& problem_;
  const std::vector<T> nominal_income_;
  Rows<double> income_;  // less the nominal income
  std::vector<std::array<std::pair<double, double>, 3>> median_puts_;
  std::vector<double> sums_;
  double* next_ = nullptr;
};

template <class T>
void replicate_sums(const Network<T>& network, const FusedProblem<T>& problem,
                    const Parallel& parallel) {
  const auto parts = sum_in_parts<ReplicateSums<T>>(network, problem, parallel);
  for (Index row = 0; row < problem.rows; ++row) {
    for (Index replicate = 0; replicate < kReplicates; ++replicate) {
      double sum = 0;
      for (const auto& part : parts) sum += part->total(row, replicate);
      problem.sums[row * kReplicates + replicate] = T(sum);
    }
  }
}

}  // namespace jaxgreeks::INSTRUCTIONS
