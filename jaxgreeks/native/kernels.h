// What the kernels compute, in plain pointers. ffi.cc connects them to XLA, and kernels.cc is
// compiled once for each instruction set.
//
// A block is a row-major array [rows, paths]. Claims are numbered as in clearing/system.py: 0 is
// equity, and 1 onwards is debt from senior to junior.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <vector>

namespace jaxgreeks {

using Index = std::int64_t;

// The holders of one claim in compressed columns: the firms holder[e] hold share[e] of the claim
// of firm j, for start[j] <= e < start[j + 1].
template <class T>
struct Holdings {
  int claim;
  const std::int32_t* start;
  const std::int32_t* holder;
  const T* share;
};

template <class T>
struct Network {
  Index firms;
  int ranks;
  const T* debt;      // [ranks, firms]
  const T* recovery;  // [2, firms], external then interbank; null without default costs
  T tolerance;        // the relative step at which an iteration has converged
  std::vector<Holdings<T>> held;
  const std::int32_t* order;  // of the firms in a sweep; see order.h

  Index holdings() const {
    Index count = 0;
    for (const auto& claim : held) count += claim.start[firms];
    return count;
  }
  // Whether a firm has so many holders that vector lanes should run along those.
  bool is_dense() const {
    const Index columns = firms * held.size();
    return holdings() >= 12 * columns && 8 * holdings() >= firms * columns;
  }
};

// The greatest solution of v = external + sum(holdings @ payouts(v)); NaN where there is none.
template <class T>
struct ValueProblem {
  Index paths;
  const T* external;
  T* value;
};

// The income that firms lose after a shock, as in clearing/cascade.py.
template <class T>
struct CascadeProblem {
  Index paths;
  const T *external, *margin;
  const T *drop, *tipped;  // either may be null
  T *first_round, *income;
};

// The solution of (I - B) x = b or its transpose, with B = sum(holdings @ diag(slope)).
template <class T>
struct LinearProblem {
  Index paths;
  bool transposed;
  std::vector<const T*> slopes;  // one block for each held claim
  const T* b;
  T* x;

  // The adjoint solvers can take several right-hand sides, whose blocks follow each other.
  LinearProblem side(Index which, Index firms) const {
    return {paths, transposed, slopes, b + which * firms * paths, x + which * firms * paths};
  }
};

// Sums over paths of the Jacobian of every claim in every asset, times growth[kind, asset].
// Path p belongs to group p % groups.
template <class T>
struct MatrixProblem {
  Index paths, groups, assets, kinds;
  const std::int32_t* marginal;  // the claim that gets a firm's next unit of funds
  const T* recovered;            // [2, firms, paths]: the funds from a unit of external assets
                                 // and of income; null if both are 1
  const T* exposure;             // [firms, assets]; null if each firm has an asset of its own
  const T* growth;               // [kinds, assets, paths]
  T* total;                      // [groups, kinds, claims, firms, assets]
  T* square;                     // the sums of squares, likewise; may be null
};

// Normal quantiles of scrambled Sobol points, [dimensions, points, groups].
template <class T>
struct SobolProblem {
  Index dimensions, points, groups, bits;
  const std::uint32_t* directions;  // [bits, dimensions]
  const std::uint32_t* seeds;       // [2, dimensions, groups]
  const std::uint32_t* index;       // [points]
  T* normals;
};

// A block, or one column that stands for all paths.
template <class T>
struct Broadcast {
  const T* data;
  Index columns;
};

// With d = log(strike / forward) / deviation + deviation / 2: Phi(d), Phi(d - deviation), phi(d),
// d.
template <class T>
struct TailProblem {
  Index rows, paths;
  Broadcast<T> forward, deviation, strike;
  T *probability, *share, *density, *distance;
};

// For each row, the sum over paths and the sum of squared deviations. A path that is padding has
// the value 0 and no `share`, which otherwise is 1 / the number of paths.
template <class T>
struct MomentProblem {
  Index rows, paths;
  const T *share, *block;
  T *total, *scatter;
};

constexpr Index kReplicates = 16;

// Normal draws, [rows, paths], and what each tilt adds to them, [tilts, rows]. Both may be null.
template <class T>
struct Tilted {
  const T *draws, *shifts;
};

// A whole block, from its draws to its sums, as in estimators/fused.py. Each firm has a lognormal
// asset of its own, and there are no default costs.
template <class T>
struct FusedProblem {
  Index paths, dimensions, tilts;
  bool greeks;  // whether derivatives are wanted too
  // The independent normals; unless the assets are independent too, each asset's own normal; and
  // if there are controls as well, the mean of that given the other assets.
  Tilted<T> normals, correlated, mean;
  const T *real, *tail, *choice;   // [paths]; without tilts, only the first
  const T *shares, *half_squares;  // [tilts]
  const T *spot, *volatility;      // [firms]
  const T *width, *median;  // the deviation of that normal, and the income; null without controls
  T rate, maturity, growth, root_time, discount;
  T linear_tolerance, ordinary, tail_share;
  Index rows;
  T* sums;  // [rows, replicates], or [rows, 2] for a total and a scatter
};

// Hands out task numbers to the threads that share a loop.
class Tasks {
 public:
  explicit Tasks(Index count) : count_(count) {}
  bool next(Index& task) { return (task = taken_.fetch_add(1)) < count_; }

 private:
  const Index count_;
  std::atomic<Index> taken_{0};
};

using Worker = std::function<void(Tasks&)>;

// Runs a worker on as many of `threads` as `work`, a count of array elements, can keep busy.
struct Parallel {
  Index threads;
  std::function<void(std::function<void()>)> start_helper;

  void operator()(Index tasks, Index work, const Worker& worker) const;  // in threads.h
};

template <class T>
struct Kernels {
  void (*values)(const Network<T>&, const ValueProblem<T>&, const Parallel&);
  void (*cascade)(const Network<T>&, const CascadeProblem<T>&, const Parallel&);
  void (*linear)(const Network<T>&, const LinearProblem<T>&, const Parallel&);
  void (*matrices)(const Network<T>&, const MatrixProblem<T>&, const Parallel&);
  void (*sobol)(const SobolProblem<T>&, const Parallel&);
  void (*tails)(const TailProblem<T>&, const Parallel&);
  void (*moments)(const MomentProblem<T>&);
  void (*replicates)(const Network<T>&, const FusedProblem<T>&, const Parallel&);
  void (*plain)(const Network<T>&, const FusedProblem<T>&, const Parallel&);
};

namespace baseline {
template <class T>
Kernels<T> kernels();
}
namespace avx2 {
template <class T>
Kernels<T> kernels();
}
namespace avx512 {
template <class T>
Kernels<T> kernels();
}

}  // namespace jaxgreeks
