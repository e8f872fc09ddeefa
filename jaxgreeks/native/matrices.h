// The Jacobian of every claim in every asset, path by path, summed in place.
//
// The firms' funds move by Z = (I - diag(beta) M)^-1 diag(alpha) E, where column j of M holds the
// holders of the marginal claim of firm j, and E is the exposure to the assets. Only the firms
// whose marginal claim is held are eliminated, so the work follows the defaults. The matrix is
// diagonally dominant by columns and needs no pivoting. Lanes run along the rows here.
#pragma once

#include <numeric>

#include "equation.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class T>
class MatrixSums {
  using X = Lanes<T, 4>;
  struct Term {
    Index firm;
    T factor;
  };

 public:
  MatrixSums(const Network<T>& network, const MatrixProblem<T>& problem)
      : problem_(problem),
        firms_(network.firms),
        claims_(network.ranks + 1),
        width_(ceil_div(problem.assets, X::kSize)),
        holdings_(claims_),
        order_(firms_),
        place_(firms_),
        marginal_(firms_),
        reached_(firms_),
        alpha_(firms_, 1),
        beta_(firms_, 1),
        terms_(firms_ + 1),
        z_(firms_ * width_),
        growth_(problem.kinds * width_, X(0)),
        total_(problem.kinds * claims_ * firms_ * width_),
        square_(problem.square ? total_.size() : 0) {
    // Markowitz's rule: eliminating the firms with few links first leaves more zeros.
    std::vector<Index> in(firms_), out(firms_);
    for (const auto& held : network.held) {
      holdings_[held.claim] = &held;
      for (Index j = 0; j < firms_; ++j) out[j] += held.start[j + 1] - held.start[j];
      for (Index e = 0; e < held.start[firms_]; ++e) ++in[held.holder[e]];
    }
    std::iota(order_.begin(), order_.end(), 0);
    std::stable_sort(order_.begin(), order_.end(),
                     [&](Index a, Index b) { return in[a] * out[a] < in[b] * out[b]; });
  }

  [[gnu::flatten]] void sum_group(Index group) {
    std::fill(total_.begin(), total_.end(), X(0));
    std::fill(square_.begin(), square_.end(), X(0));
    for (Index path = group; path < problem_.paths; path += problem_.groups) {
      load(path);
      eliminate();
      pass_to_other_firms();
      add_to_sums();
    }
    write(total_, problem_.total, group);
    if (problem_.square) write(square_, problem_.square, group);
  }

 private:
  X* row(Index firm) { return &z_[firm * width_]; }

  void load(Index path) {
    const Index paths = problem_.paths;
    active_.clear();
    for (Index i : order_) {
      const auto* held = holdings_[marginal_[i] = problem_.marginal[i * paths + path]];
      const bool active = held && has_holders(*held, i);
      place_[i] = active ? Index(active_.size()) : -1;
      reached_[i] = false;
      if (active) active_.push_back(i);
      if (problem_.recovered) {
        alpha_[i] = problem_.recovered[i * paths + path];
        beta_[i] = problem_.recovered[(firms_ + i) * paths + path];
      }
    }
    for (Index kind = 0; kind < problem_.kinds; ++kind) {
      const T* from = problem_.growth + kind * problem_.assets * paths + path;
      T* to = numbers(&growth_[kind * width_]);
      for (Index j = 0; j < problem_.assets; ++j) to[j] = from[j * paths];
    }
  }

  // Sets a firm's row to the direct effect of the assets.
  void start_row(Index firm) {
    reached_[firm] = true;
    std::fill_n(row(firm), width_, X(0));
    T* z = numbers(row(firm));
    if (!problem_.exposure) {
      z[firm] = alpha_[firm];
      return;
    }
    const T* exposure = problem_.exposure + firm * problem_.assets;
    for (Index j = 0; j < problem_.assets; ++j) z[j] = alpha_[firm] * exposure[j];
  }

  // row = scale * (row - the first `count` terms)
  void subtract_terms(Index firm, Index count, T scale) {
    for (Index c = 0; c < width_; ++c) {
      X sum = row(firm)[c];
      for (Index t = 0; t < count; ++t) sum = sum - X(terms_[t].factor) * row(terms_[t].firm)[c];
      row(firm)[c] = sum * scale;
    }
  }

  // Gaussian elimination on the active firms, row by row, and then back substitution.
  void eliminate() {
    const Index size = active_.size(), width = ceil_div(size, X::kSize);
    upper_.assign(size * width, X(0));
    for (Index p = 0; p < size; ++p) {
      const auto& held = *holdings_[marginal_[active_[p]]];
      for (Index j = active_[p], e = held.start[j]; e < held.start[j + 1]; ++e) {
        const Index i = held.holder[e];
        if (place_[i] >= 0) numbers(&upper_[place_[i] * width])[p] -= beta_[i] * held.share[e];
      }
    }
    // A finished row keeps only what lies right of its pivot, divided by it.
    for (Index p = 0; p < size; ++p) {
      X* upper = &upper_[p * width];
      T* entry = numbers(upper);
      Index count = 0;
      for (Index q = 0; q < p; ++q) {
        const T factor = entry[q];
        if (factor == 0) continue;
        terms_[count++] = {active_[q], factor};
        const X* above = &upper_[q * width];
        for (Index c = q / X::kSize; c < width; ++c) upper[c] = upper[c] - X(factor) * above[c];
      }
      const T pivot = 1 + entry[p];
      const T scale = pivot > 4 * kEpsilon<T> ? 1 / pivot : T(NAN);
      std::fill_n(entry, p + 1, T(0));
      for (Index c = p / X::kSize; c < width; ++c) upper[c] = upper[c] * scale;
      start_row(active_[p]);
      subtract_terms(active_[p], count, scale);
    }
    for (Index p = size - 1; p >= 0; --p) {
      const T* entry = numbers(&upper_[p * width]);
      Index count = 0;
      for (Index q = p + 1; q < size; ++q) {
        terms_[count] = {active_[q], entry[q]};
        count += entry[q] != 0;
      }
      if (count) subtract_terms(active_[p], count, 1);
    }
  }

  void pass_to_other_firms() {
    for (Index j : active_) {
      const auto& held = *holdings_[marginal_[j]];
      for (Index e = held.start[j]; e < held.start[j + 1]; ++e) {
        const Index i = held.holder[e];
        if (place_[i] >= 0) continue;
        if (!reached_[i]) start_row(i);
        const X share(beta_[i] * held.share[e]);
        X *to = row(i), *from = row(j);
        for (Index c = 0, width = width_; c < width; ++c) to[c] += share * from[c];
      }
    }
  }

  void add_to_sums() {
    for (Index i = 0; i < firms_; ++i) {
      if (!reached_[i] && problem_.exposure) start_row(i);
      for (Index kind = 0; kind < problem_.kinds; ++kind) {
        const Index at = ((kind * claims_ + marginal_[i]) * firms_ + i) * width_;
        X* growth = &growth_[kind * width_];
        X* square = problem_.square ? &square_[at] : nullptr;
        if (reached_[i]) {
          add_row(row(i), growth, width_, &total_[at], square);
        } else {  // only the firm's own asset moves it
          T* own_square = square ? numbers(square) + i : nullptr;
          add_row(&alpha_[i], numbers(growth) + i, 1, numbers(&total_[at]) + i, own_square);
        }
      }
    }
  }

  template <class Y>
  static void add_row(const Y* z, const Y* growth, Index size, Y* total, Y* square) {
    for (Index c = 0; c < size; ++c) {
      const Y entry = z[c] * growth[c];
      total[c] += entry;
      if (square) square[c] += entry * entry;
    }
  }

  void write(std::vector<X>& sums, T* to, Index group) const {
    const Index rows = problem_.kinds * claims_ * firms_, assets = problem_.assets;
    for (Index r = 0; r < rows; ++r) {
      std::copy_n(numbers(&sums[r * width_]), assets, to + (group * rows + r) * assets);
    }
  }

  const MatrixProblem<T>& problem_;
  const Index firms_, claims_, width_;
  std::vector<const Holdings<T>*> holdings_;  // by claim; null if it is not held
  std::vector<Index> order_, active_;
  std::vector<Index> place_;  // of each firm among the active ones, or -1
  std::vector<int> marginal_, reached_;
  std::vector<T> alpha_, beta_;
  std::vector<Term> terms_;
  std::vector<X> z_, upper_, growth_, total_, square_;
};

template <class T>
void sum_matrices(const Network<T>& network, const MatrixProblem<T>& problem,
                  const Parallel& parallel) {
  parallel(problem.groups, problem.paths * network.firms * problem.assets, [&](Tasks& tasks) {
    MatrixSums<T> sums(network, problem);
    for (Index group; tasks.next(group);) sums.sum_group(group);
  });
}

}  // namespace jaxgreeks::INSTRUCTIONS
