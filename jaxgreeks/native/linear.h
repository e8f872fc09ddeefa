// The tangent and adjoint solves of a sparse network, by Gauss-Seidel iteration over the firms
// whose payouts move.
#pragma once

#include "direct.h"
#include "order.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class X>
class LinearTile {
  using T = typename X::Number;
  using Mask = typename X::Mask;

 public:
  static constexpr Index kPaths = X::kSize;

  LinearTile(const Renumbered<T>& network, const LinearProblem<T>& problem)
      : network_(network),
        problem_(problem),
        firms_(network.firms),
        claims_(network.held.size()),
        x_(scratch<X>(firms_)),
        own_(scratch<X>(firms_)),
        slopes_(scratch<X>(firms_ * claims_)) {}

  [[gnu::flatten]] void solve(Index first_path) {
    first_ = first_path;
    count_ = std::min(kPaths, problem_.paths - first_);
    load();
    Mask moving{};
    const Index size = active_.size();
    for (int sweep = 0; sweep < sweep_limit(firms_); ++sweep) {
      moving = Mask{};
      for (Index step = 0; step < size; ++step) {
        const Index p = sweeps_backwards(sweep) != problem_.transposed ? size - 1 - step : step;
        moving = moving | (problem_.transposed ? gather(p) : send(p));
      }
      if (!any(moving)) break;
    }
    for (Index i = 0; i < firms_; ++i) x_[i].store(problem_.x + offset(i), count_);
    for (Index lane = 0; any(moving) && lane < count_; ++lane) {
      if (moving[lane]) solve_directly(network_.original, problem_, first_ + lane);
    }
  }

 private:
  Index offset(Index firm) const { return network_.order[firm] * problem_.paths + first_; }

  void load() {
    active_.clear();
    for (Index i = 0; i < firms_; ++i) {
      const Index p = active_.size();
      x_[i] = X::load(problem_.b + offset(i), count_);
      own_[p] = problem_.transposed ? x_[i] : X(0);
      bool passes_on = false;
      for (Index h = 0; h < claims_; ++h) {
        const X& slope = slopes_[p * claims_ + h] = X::load(problem_.slopes[h] + offset(i), count_);
        passes_on |= has_holders(network_.held[h], i) && any(abs(slope) > X(0));
      }
      if (passes_on) active_.push_back(i);
    }
  }

  // The tangent: send the holders what has changed since the last time.
  Mask send(Index p) {
    const Index firm = active_[p];
    const X now = x_[firm], change = now - own_[p];
    const Mask moved = abs(change) > X(network_.tolerance) * abs(now);
    if (any(moved)) {
      own_[p] = now;
      for (Index h = 0; h < claims_; ++h) {
        pay_holders(network_.held[h], firm, slopes_[p * claims_ + h] * change, x_.get());
      }
    }
    return moved;
  }

  // The adjoint: x = b + slope * (the holders' x).
  Mask gather(Index p) {
    const Index firm = active_[p];
    X now = own_[p];
    for (Index h = 0; h < claims_; ++h) {
      now += slopes_[p * claims_ + h] * sum_over_holders(network_.held[h], firm, x_.get());
    }
    const X change = now - x_[firm];
    x_[firm] = now;
    return abs(change) > X(network_.tolerance) * (abs(now) + abs(own_[p]));
  }

  const Renumbered<T>& network_;
  const LinearProblem<T>& problem_;
  const Index firms_, claims_;
  Index first_ = 0, count_ = 0;
  std::vector<Index> active_;
  Scratch<X> x_;
  Scratch<X> own_;     // of each active firm: the x last sent, or for the adjoint its b
  Scratch<X> slopes_;  // [active firms, held claims]
};

}  // namespace jaxgreeks::INSTRUCTIONS
