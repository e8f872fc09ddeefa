// (I - B) x = b on one path in double precision, for the cases that iteration cannot finish.
#pragma once

#include <numeric>

#include "equation.h"

namespace jaxgreeks::INSTRUCTIONS {

using Vector = std::vector<double>;
using Slopes = std::vector<Vector>;  // [held claims][firms]

// One path of a block.
template <class T>
Vector column_of(const T* block, Index rows, Index paths, Index path) {
  Vector column(rows);
  for (Index i = 0; i < rows; ++i) column[i] = block[i * paths + path];
  return column;
}

// NaN if any entry is.
inline double largest_size(const Vector& x) {
  double largest = 0;
  for (double entry : x) largest = std::isnan(entry) ? entry : std::max(largest, std::abs(entry));
  return largest;
}

// A solution that outgrows its right-hand side by more is singular to working precision.
template <class T>
double largest_growth(Index firms) {
  return 1 / std::max<double>(kEpsilon<T>, 64 * firms * kEpsilon<double>);
}

template <class T>
class DirectSolver {
 public:
  DirectSolver(const Network<T>& network, const Slopes& slopes, bool transposed)
      : network_(network), slopes_(slopes), transposed_(transposed) {
    for (Index j = 0; j < network.firms; ++j) {
      bool passes_on = false;
      for (std::size_t h = 0; h < slopes.size(); ++h) {
        passes_on |= slopes[h][j] != 0 && has_holders(network.held[h], j);
      }
      if (passes_on) active_.push_back(j);
    }
  }

  // Replaces b by x. Returns whether that succeeded.
  bool solve(Vector& b) const {
    if (Index(active_.size()) > kMostToFactorise) return solve_by_krylov(b);
    const Vector factors = factorise();
    if (transposed_) {
      // The other firms' entries are known, and move to the right-hand side.
      Vector known = b;
      for (Index j : active_) known[j] = 0;
      add(1, feedback(known), b);
      substitute(factors, b);
    } else {
      Vector x = b;
      substitute(factors, x);
      add(1, feedback(x), b);
    }
    return std::isfinite(largest_size(b));
  }

 private:
  static constexpr Index kMostToFactorise = 2048;
  static constexpr int kKrylovSize = 40, kRestarts = 2000;

  static void add(double factor, const Vector& x, Vector& sum) {
    for (std::size_t i = 0; i < x.size(); ++i) sum[i] += factor * x[i];
  }
  static double dot(const Vector& x, const Vector& y) {
    return std::inner_product(x.begin(), x.end(), y.begin(), 0.0);
  }

  // B x, or its transpose.
  Vector feedback(const Vector& x) const {
    Vector result(x.size());
    for (std::size_t h = 0; h < slopes_.size(); ++h) {
      for (Index j : active_) {
        if (transposed_) {
          result[j] += slopes_[h][j] * sum_over_holders(network_.held[h], j, x.data());
        } else {
          pay_holders(network_.held[h], j, slopes_[h][j] * x[j], result.data());
        }
      }
    }
    return result;
  }

  // The LU factors of I - B on the active firms. The matrix is diagonally dominant, so it needs no
  // pivoting, and a pivot of zero is raised to the size of rounding.
  Vector factorise() const {
    const Index k = active_.size();
    std::vector<Index> place(network_.firms, -1);
    for (Index p = 0; p < k; ++p) place[active_[p]] = p;
    Vector a(k * k);
    for (Index p = 0; p < k; ++p) {
      a[p * k + p] += 1;
      for (std::size_t h = 0; h < slopes_.size(); ++h) {
        const auto& held = network_.held[h];
        for (Index j = active_[p], e = held.start[j]; e < held.start[j + 1]; ++e) {
          const Index q = place[held.holder[e]];
          if (q >= 0) a[transposed_ ? p * k + q : q * k + p] -= held.share[e] * slopes_[h][j];
        }
      }
    }
    for (Index i = 0; i < k; ++i) {
      double* row = &a[i * k];
      for (Index j = 0; j < i; ++j) {
        if (row[j] == 0) continue;
        const double* above = &a[j * k];
        const double factor = row[j] /= above[j];
        for (Index column = j + 1; column < k; ++column) row[column] -= factor * above[column];
      }
      row[i] = std::max(row[i], kEpsilon<double>);
    }
    return a;
  }

  void substitute(const Vector& factors, Vector& x) const {
    const Index k = active_.size();
    for (Index i = 0; i < k; ++i) {
      for (Index j = 0; j < i; ++j) x[active_[i]] -= factors[i * k + j] * x[active_[j]];
    }
    for (Index i = k - 1; i >= 0; --i) {
      for (Index j = i + 1; j < k; ++j) x[active_[i]] -= factors[i * k + j] * x[active_[j]];
      x[active_[i]] /= factors[i * k + i];
    }
  }

  // Restarted generalised conjugate residuals, with plain steps in between. The residual is
  // carried by itself, so that it can fall below the rounding of the solution.
  bool solve_by_krylov(Vector& b) const {
    Vector x(b.size()), residual = b;
    for (int restart = 0; restart < kRestarts; ++restart) {
      minimise_residual(x, residual);
      for (int step = 0; step < 4 * kKrylovSize; ++step) {
        add(1, residual, x);
        residual = feedback(residual);
      }
      const double floor = kEpsilon<double> * largest_size(x);
      if (!std::isfinite(floor)) return false;
      bool settled = true;
      for (std::size_t i = 0; i < x.size(); ++i) {
        settled &= std::abs(residual[i]) <= kEpsilon<double> * (std::abs(x[i]) + floor);
      }
      if (settled) {
        b = x;
        return true;
      }
    }
    return false;
  }

  void minimise_residual(Vector& x, Vector& residual) const {
    std::vector<Vector> directions, images;  // the images under I - B are orthogonal
    Vector norms;
    for (int size = 0; size < kKrylovSize; ++size) {
      Vector direction = residual, image = residual;
      add(-1, feedback(residual), image);
      for (int k = 0; k < size; ++k) {
        const double overlap = dot(image, images[k]) / norms[k];
        add(-overlap, images[k], image);
        add(-overlap, directions[k], direction);
      }
      const double norm = dot(image, image);
      if (!(norm > 1e-26 * dot(direction, direction) && norm > 1e-290)) return;
      const double length = dot(residual, image) / norm;
      add(length, direction, x);
      add(-length, image, residual);
      directions.push_back(std::move(direction));
      images.push_back(std::move(image));
      norms.push_back(norm);
    }
  }

  const Network<T>& network_;
  const Slopes& slopes_;
  const bool transposed_;
  std::vector<Index> active_;  // the firms whose payouts move and are held
};

// Solves one path of a block, and writes the solution, or NaN, into it.
template <class T>
[[gnu::noinline]] void solve_directly(const Network<T>& network, const LinearProblem<T>& problem,
                                      Index path) {
  const Index firms = network.firms, paths = problem.paths;
  Slopes slopes;
  for (const T* block : problem.slopes) slopes.push_back(column_of(block, firms, paths, path));
  Vector x = column_of(problem.b, firms, paths, path);
  double size = 0;
  for (double entry : x) size += std::abs(entry);
  const bool solved = DirectSolver<T>(network, slopes, problem.transposed).solve(x) &&
                      largest_size(x) <= size * largest_growth<T>(firms);
  for (Index i = 0; i < firms; ++i) problem.x[i * paths + path] = solved ? T(x[i]) : T(NAN);
}

}  // namespace jaxgreeks::INSTRUCTIONS
