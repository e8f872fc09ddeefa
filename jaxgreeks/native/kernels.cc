// The kernels for one instruction set. The build names it in INSTRUCTIONS, which becomes the
// namespace of everything included here.
#include "kernels.h"

#include "cascade.h"
#include "dense.h"
#include "linear.h"
#include "matrices.h"
#include "moments.h"
#include "normal.h"
#include "plain.h"
#include "replicates.h"
#include "sobol.h"
#include "values.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class Solver, class Firms, class Problem>
void solve_tiles(const Firms& network, const Problem& problem, const Parallel& parallel) {
  const Index work = problem.paths * (network.firms + network.holdings());
  parallel(ceil_div(problem.paths, Solver::kPaths), work, [&](Tasks& tasks) {
    Solver solver(network, problem);
    for (Index task; tasks.next(task);) solver.solve(task * Solver::kPaths);
  });
}

// Wide tiles spread the cost of following a holding over more paths, and narrow ones stay in the
// cache.
template <template <class> class Tile, class Dense, class T, class Problem>
void solve(const Network<T>& network, const Problem& problem, const Parallel& parallel) {
  using Wide = Tile<Lanes<T, 4>>;
  if (network.is_dense() && problem.paths >= 8) {
    solve_tiles<Dense>(network, problem, parallel);
  } else if (problem.paths >= 2 * Wide::kPaths && network.firms <= 1 << 12) {
    solve_tiles<Wide>(Renumbered<T>(network), problem, parallel);
  } else {
    solve_tiles<Tile<Lanes<T, 1>>>(Renumbered<T>(network), problem, parallel);
  }
}

template <class X>
using OneSide = LinearTile<X>;

template <class T>
Kernels<T> kernels() {
  return {solve<ValueTile, DenseValues<T>>,
          solve<CascadeTile, DenseCascade<T>>,
          solve<OneSide, DenseLinear<T>>,
          sum_matrices<T>,
          sobol_normals<T>,
          lognormal_tails<T>,
          row_moments<T>,
          replicate_sums<T>,
          plain_moments<T>};
}

template Kernels<float> kernels();
template Kernels<double> kernels();

}  // namespace jaxgreeks::INSTRUCTIONS
