// A few paths on their way from draws to sums, as in estimators/fused.py: their weights, their
// assets, the clearing, and the gradient of each claim's total. All of it stays in the cache.
#pragma once

#include "dense.h"
#include "linear.h"
#include "normal.h"
#include "values.h"

namespace jaxgreeks::INSTRUCTIONS {

// One row of a chunk for each firm or dimension, read and written a tile at a time.
template <class T>
class Rows {
 public:
  Rows(Index rows, Index paths) : paths_(paths), data_(scratch<T>(rows * paths)) {}

  T* row(Index i) const { return data_.get() + i * paths_; }
  Doubles get(Index i, Index path) const { return Doubles::load(row(i) + path); }
  void set(Index i, Index path, const Doubles& x) { x.store(row(i) + path); }

 private:
  const Index paths_;
  Scratch<T> data_;
};

// What is paid on each path of a tile: equity, and the loss on each rank.
template <class T>
class Waterfall {
 public:
  explicit Waterfall(const Network<T>& network) : network_(network) {
    for (Index i = 0; i < network.firms; ++i) {
      T level = 0;
      for (int rank = 0; rank < network.ranks; ++rank) {
        levels_.push_back(level += nominal(network, rank + 1, i));
      }
    }
  }

  // The value at which a rank is paid in full.
  double level(Index firm, int rank) const { return levels_[firm * network_.ranks + rank]; }
  double total_debt(Index firm) const { return level(firm, network_.ranks - 1); }

  // 1 where the value exceeds that level, and else 0. No debt is always covered.
  Doubles covered(Index firm, int rank, const Doubles& value) const {
    const double at = level(firm, rank);
    return at > 0 ? if_greater(value, at, 1, 0) : Doubles(1);
  }
  // NaN stays NaN here, which is how a failed solve shows.
  Doubles defaulted(Index firm, const Doubles& value) const {
    return value * 0.0 + (Doubles(1) - covered(firm, network_.ranks - 1, value));
  }
  Doubles equity(Index firm, const Doubles& value) const {
    return max(value - total_debt(firm), Doubles(0));
  }
  Doubles loss(Index firm, int rank, const Doubles& value) const {
    const Doubles owed(nominal(network_, rank + 1, firm));
    const Doubles left = rank ? max(value - level(firm, rank - 1), Doubles(0)) : value;
    return if_greater(value, level(firm, rank), 0, owed - left);
  }

 private:
  const Network<T>& network_;
  std::vector<double> levels_;
};

template <class T>
class Chunk {
  using Wide = Lanes<T, 4>;

 public:
  static constexpr Index kLeastPaths = std::max(Wide::kSize, DenseColumns<T>::kPaths);

  Chunk(const Network<T>& network, const FusedProblem<T>& problem, Index width)
      : paths(width),
        firms(network.firms),
        claims(network.ranks + 1),
        waterfall(network),
        weight(1, paths),
        correlated(firms, paths),
        mean(firms, paths),
        growth(firms, paths),
        external(firms, paths),
        value(firms, paths),
        gradient(claims * firms, paths),
        problem_(problem),
        normals_(problem.dimensions, paths),
        slopes_(claims * firms, paths),
        tilt_(paths),
        looser_(network),
        values_{paths, external.row(0), value.row(0)},
        adjoint_{paths, true, {}, nullptr, nullptr} {
    looser_.tolerance = problem.linear_tolerance;
    for (const auto& held : network.held) {
      adjoint_.slopes.push_back(slopes_.row(held.claim * firms));
    }
    for (Index t = 0; t < problem.tilts; ++t) {
      ends_.push_back(problem.shares[t] + (t ? ends_.back() : 0));
    }
    if (network.is_dense()) {
      solve_values_ = solver<DenseValues<T>>(network, values_);
      solve_adjoint_ = solver<DenseLinear<T, 2>>(looser_, adjoint_);
    } else {
      solve_values_ = solver<ValueTile<Wide>>(renumbered(network), values_);
      solve_adjoint_ = solver<LinearTile<Wide, 2>>(renumbered(looser_), adjoint_);
    }
  }
  Chunk(const Chunk&) = delete;

  // Clears the paths from `first` on. Returns false, and does nothing, if none of them counts.
  bool clear(Index first) {
    if (!choose_tilts(first)) return false;
    const bool independent = !problem_.correlated.draws;
    draw(independent ? problem_.normals : problem_.correlated, firms, first, correlated);
    if (problem_.mean.draws) draw(problem_.mean, firms, first, mean);
    if (problem_.tilts) {
      if (!independent) draw(problem_.normals, problem_.dimensions, first, normals_);
      weigh(independent ? correlated : normals_);
    }
    grow();
    solve_values_();
    if (problem_.greeks) differentiate();
    return true;
  }

  double deviation(Index firm) const { return problem_.volatility[firm] * problem_.root_time; }

  // The derivatives of an asset in its spot and in its volatility, times the path's weight.
  std::array<Doubles, 2> asset_slopes(Index firm, Index path) const {
    const Doubles in_spot = weight.get(0, path) * growth.get(firm, path);
    const Doubles surprise = correlated.get(firm, path) - deviation(firm);
    return {in_spot, in_spot * surprise * (problem_.spot[firm] * problem_.root_time)};
  }

  const Index paths, firms, claims;
  const Waterfall<T> waterfall;
  Rows<double> weight;
  Rows<T> correlated, mean;  // each asset's normal, and the mean of that given the other assets
  Rows<double> growth;       // asset / spot
  Rows<T> external, value;
  Rows<T> gradient;  // [claims, firms]: of the claim's total over all firms, in each asset

 private:
  static constexpr Index kUntilted = -1;

  const Renumbered<T>& renumbered(const Network<T>& network) {
    return *copies_.emplace_back(std::make_unique<Renumbered<T>>(network));
  }

  template <class Solver, class Firms, class Problem>
  static std::function<void()> solver(const Firms& network, const Problem& problem) {
    return [solver = std::make_shared<Solver>(network, problem), &problem] {
      for (Index path = 0; path < problem.paths; path += Solver::kPaths) solver->solve(path);
    };
  }

  bool choose_tilts(Index first) {
    const bool in_use = problem_.tilts && ends_.back() > 0;
    bool counts = false;
    for (Index p = 0, at = first; p < paths; ++p, ++at) {
      const bool inside = at < problem_.paths, tail = inside && problem_.tail && problem_.tail[at];
      weight.row(0)[p] = inside && (in_use || !tail) ? problem_.real[at] : 0;
      counts |= weight.row(0)[p] > 0;
      tilt_[p] = kUntilted;
      if (!inside || !in_use) continue;
      const T choice = problem_.choice[at] / (tail ? 1 : problem_.ordinary);
      if (choice < 1) {
        const auto end = std::upper_bound(ends_.begin(), ends_.end() - 1, choice * ends_.back());
        tilt_[p] = end - ends_.begin();
      }
    }
    return counts;
  }

  void draw(const Tilted<T>& source, Index rows, Index first, Rows<T>& target) const {
    const Index count = std::min(paths, problem_.paths - first);
    for (Index i = 0; i < rows; ++i) {
      const T* from = source.draws + i * problem_.paths + first;
      for (Index p = 0; p < paths; p += Wide::kSize) {
        (p < count ? Wide::load(from + p, count - p) : Wide(0)).store(target.row(i) + p);
      }
    }
    for (Index p = 0; p < count; ++p) {
      if (tilt_[p] == kUntilted) continue;
      const T* shift = source.shifts + tilt_[p] * rows;
      for (Index i = 0; i < rows; ++i) target.row(i)[p] += shift[i];
    }
  }

  // Divides by the density of the mixture, as in estimators/importance.py.
  [[gnu::noinline, gnu::flatten]] void weigh(const Rows<T>& normals) {
    const Index dimensions = problem_.dimensions;
    for (Index p = 0; p < paths; p += Doubles::kSize) {
      Doubles mixture(0);
      for (Index t = 0; t < problem_.tilts; ++t) {
        if (!(problem_.shares[t] > 0)) continue;
        const T* shift = problem_.normals.shifts + t * dimensions;
        Doubles log_density(-problem_.half_squares[t]);
        for (Index d = 0; d < dimensions; ++d) log_density += normals.get(d, p) * shift[d];
        mixture += exp(min(log_density, Doubles(80))) * problem_.shares[t];
      }
      const double tilted = problem_.ordinary + problem_.tail_share;
      weight.set(0, p, weight.get(0, p) / (mixture * tilted + (1 - problem_.ordinary)));
    }
  }

  [[gnu::noinline, gnu::flatten]] void grow() {
    for (Index i = 0; i < firms; ++i) {
      const double s = deviation(i);
      for (Index p = 0; p < paths; p += Doubles::kSize) {
        const Doubles factor = exp((correlated.get(i, p) - s / 2) * s) * problem_.growth;
        growth.set(i, p, factor);
        external.set(i, p, factor * problem_.spot[i]);
      }
    }
  }

  // A claim's total moves with a firm's value where it is that firm's marginal claim.
  [[gnu::noinline, gnu::flatten]] void differentiate() {
    for (Index i = 0; i < firms; ++i) {
      for (Index p = 0; p < paths; p += Doubles::kSize) {
        Doubles reached(1);
        for (int rank = 0; rank < claims - 1; ++rank) {
          const Doubles covered = waterfall.covered(i, rank, value.get(i, p));
          slopes_.set((rank + 1) * firms + i, p, reached - covered);
          reached = covered;
        }
        slopes_.set(i, p, reached);
      }
    }
    for (Index next = 0; next < claims; next += 2) {  // two at a time; the last two may overlap
      const Index claim = std::min(next, claims - 2);
      adjoint_.b = slopes_.row(claim * firms);
      adjoint_.x = gradient.row(claim * firms);
      solve_adjoint_();
    }
  }

  const FusedProblem<T>& problem_;
  Rows<T> normals_, slopes_;
  std::vector<Index> tilt_;  // of each path
  std::vector<T> ends_;      // the running sum of the tilts' shares
  Network<T> looser_;        // the network with the tolerance for derivatives
  ValueProblem<T> values_;
  LinearProblem<T> adjoint_;
  std::vector<std::unique_ptr<Renumbered<T>>> copies_;
  std::function<void()> solve_values_, solve_adjoint_;
};

// One `Sums` for each thread, which has added every so-manyth chunk. So no result depends on which
// thread came first.
template <class Sums, class T>
std::vector<std::unique_ptr<Sums>> sum_in_parts(const Network<T>& network,
                                                const FusedProblem<T>& problem,
                                                const Parallel& parallel) {
  constexpr Index kLeastPart = 1 << 14;  // firms times paths; less does not repay a thread's set-up
  const Index size = problem.paths * network.firms;
  std::vector<std::unique_ptr<Sums>> parts(
      std::clamp<Index>(size / kLeastPart, 1, parallel.threads));
  const Index count = parts.size();
  parallel(count, 64 * size, [&](Tasks& tasks) {
    for (Index part; tasks.next(part);) {
      Chunk<T> chunk(network, problem, Sums::kPaths);
      parts[part] = std::make_unique<Sums>(network, problem);
      for (Index first = part * chunk.paths; first < problem.paths; first += count * chunk.paths) {
        if (chunk.clear(first)) parts[part]->add(chunk);
      }
    }
  });
  return parts;
}

}  // namespace jaxgreeks::INSTRUCTIONS
