// Sums and scatter along the rows of a block, in two passes while the row is in cache.
#pragma once

#include "lanes.h"

namespace jaxgreeks::INSTRUCTIONS {

// The sum of term(x, share) over the paths of one row.
template <class T, class Term>
T sum_row(const T* row, const T* share, Index paths, Term term) {
  using X = Lanes<T, 2>;
  X sums(0);
  Index path = 0;
  for (; path + X::kSize <= paths; path += X::kSize) {
    sums += term(X::load(row + path), X::load(share + path));
  }
  T sum = sum_of_lanes(sums);
  for (; path < paths; ++path) sum += term(row[path], share[path]);
  return sum;
}

template <class T>
[[gnu::flatten]] void row_moments(const MomentProblem<T>& problem) {
  for (Index r = 0; r < problem.rows; ++r) {
    const T* row = problem.block + r * problem.paths;
    const T total = sum_row(row, problem.share, problem.paths, [](auto x, auto) { return x; });
    problem.total[r] = total;
    problem.scatter[r] = sum_row(row, problem.share, problem.paths, [=](auto x, auto share) {
      const auto deviation = x - share * total;
      return deviation * deviation;
    });
  }
}

}  // namespace jaxgreeks::INSTRUCTIONS
