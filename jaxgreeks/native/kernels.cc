// The kernels for one instruction set. The build names it in INSTRUCTIONS, which becomes the
// namespace of everything included here.
#include "kernels.h"

#include "dense.h"
#include "linear.h"
#include "matrices.h"
#include "moments.h"
#include "normal.h"
#include "sobol.h"
#include "values.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class Solver, class T, class Problem>
void solve_tiles(const Network<T>& network, const Problem& problem, Index work,
                 const Parallel& parallel) {
  parallel(ceil_div(problem.paths, Solver::kPaths), work, [&](Tasks& tasks) {
    Solver solver(network, problem);
    for (Index task; tasks.next(task);) solver.solve(task * Solver::kPaths);
  });
}

// Wide tiles spread the cost of following a holding over more paths, and narrow ones stay in the
// cache. Where a firm has many holders, the lanes run along those instead.
template <template <class> class Tile, class Dense, class T, class Problem>
void solve(const Network<T>& network, const Problem& problem, const Parallel& parallel) {
  using Wide = Tile<Lanes<T, 4>>;
  const Index firms = network.firms, columns = firms * network.held.size();
  Index holdings = 0;
  for (const auto& held : network.held) holdings += held.start[firms];
  const Index work = problem.paths * (firms + holdings);
  if (holdings >= 12 * columns && 8 * holdings >= firms * columns && problem.paths >= 8) {
    solve_tiles<Dense>(network, problem, work, parallel);
  } else if (problem.paths >= 2 * Wide::kPaths && firms <= 1 << 12) {
    solve_tiles<Wide>(network, problem, work, parallel);
  } else {
    solve_tiles<Tile<Lanes<T, 1>>>(network, problem, work, parallel);
  }
}

template <class T>
Kernels<T> kernels() {
  return {solve<ValueTile, DenseValues<T>>,
          solve<LinearTile, DenseLinear<T>>,
          sum_matrices<T>,
          sobol_normals<T>,
          lognormal_tails<T>,
          row_moments<T>};
}

template Kernels<float> kernels();
template Kernels<double> kernels();

}  // namespace jaxgreeks::INSTRUCTIONS
