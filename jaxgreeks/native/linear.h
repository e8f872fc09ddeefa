// The tangent and adjoint solves of a sparse network, by Gauss-Seidel iteration over the firms
// whose payouts move.
#pragma once

#include <array>

#include "direct.h"
#include "order.h"

namespace jaxgreeks::INSTRUCTIONS {

// An adjoint can have several right-hand sides, which then share each sweep.
template <class X, int Sides = 1>
class LinearTile {
  using T = typename X::Number;
  using Mask = typename X::Mask;
  using Each = std::array<X, Sides>;

 public:
  static constexpr Index kPaths = X::kSize;

  LinearTile(const Renumbered<T>& network, const LinearProblem<T>& problem)
      : network_(network),
        problem_(problem),
        firms_(network.firms),
        claims_(network.held.size()),
        x_(scratch<X>(firms_ * Sides)),
        own_(scratch<X>(firms_ * Sides)),
        slopes_(scratch<X>(firms_ * claims_)),
        holders_(firms_ * claims_) {}

  [[gnu::flatten]] void solve(Index first_path) {
    first_ = first_path;
    count_ = std::min(kPaths, problem_.paths - first_);
    load();
    Mask moving{};
    for (int sweep = 0; sweep < sweep_limit(firms_); ++sweep) {
      moving = problem_.transposed ? adjoint_sweep(sweep) : tangent_sweep(sweep);
      if (!any(moving)) break;
    }
    for (int s = 0; s < Sides; ++s) {
      for (Index i = 0; i < firms_; ++i) x_[i * Sides + s].store(problem_.x + offset(i, s), count_);
      for (Index lane = 0; any(moving) && lane < count_; ++lane) {
        if (moving[lane])
          solve_directly(network_.original, problem_.side(s, firms_), first_ + lane);
      }
    }
  }

 private:
  struct Holders {
    const std::int32_t* firms;
    const T* shares;
    Index count;
  };

  Index offset(Index firm, int side = 0) const {
    return (side * firms_ + network_.order[firm]) * problem_.paths + first_;
  }

  void load() {
    active_.clear();
    for (Index i = 0; i < firms_; ++i) {
      const Index p = active_.size();
      for (int s = 0; s < Sides; ++s) {
        const X& b = x_[i * Sides + s] = X::load(problem_.b + offset(i, s), count_);
        own_[p * Sides + s] = problem_.transposed ? b : X(0);
      }
      bool passes_on = false;
      for (Index h = 0; h < claims_; ++h) {
        const X& slope = slopes_[p * claims_ + h] = X::load(problem_.slopes[h] + offset(i), count_);
        const auto& [claim, start, holder, share] = network_.held[h];
        const Index count = any(abs(slope) > X(0)) ? start[i + 1] - start[i] : 0;
        holders_[p * claims_ + h] = {holder + start[i], share + start[i], count};
        passes_on |= count > 0;
      }
      if (passes_on) active_.push_back(i);
    }
  }

  Mask tangent_sweep(int sweep) {
    Mask moving{};
    const Index size = active_.size();
    for (Index step = 0; step < size; ++step) {
      moving = moving | send(sweeps_backwards(sweep) ? size - 1 - step : step);
    }
    return moving;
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

  // The test costs as much as the update. One lane that moves is enough to ask for another sweep,
  // so only the last sweep must find them all.
  Mask adjoint_sweep(int sweep) {
    const bool last = sweep + 1 == sweep_limit(firms_);
    const Index size = active_.size(), direction = sweeps_backwards(sweep) ? 1 : -1;
    Index p = direction > 0 ? 0 : size - 1, left = size;
    Mask moving{};
    for (; left && (last || !any(moving)); --left, p += direction) {
      const X* x = &x_[active_[p] * Sides];
      Each before;
      std::copy_n(x, Sides, before.begin());
      gather(p);
      for (int s = 0; s < Sides; ++s) {
        const X allowed = X(network_.tolerance) * (abs(x[s]) + abs(own_[p * Sides + s]));
        moving = moving | (abs(x[s] - before[s]) > allowed);
      }
    }
    for (; left; --left, p += direction) gather(p);
    return moving;
  }

  // The adjoint: x = b + slope * (the holders' x).
  void gather(Index p) {
    const Index firm = active_[p];
    X* x = x_.get();
    Each now;
    for (int s = 0; s < Sides; ++s) now[s] = own_[p * Sides + s];
    for (Index h = 0; h < claims_; ++h) {
      const auto& [holder, share, count] = holders_[p * claims_ + h];
      Each sums;
      sums.fill(0);
      for (Index e = 0; e < count; ++e) {
        const X* theirs = x + Index(holder[e]) * Sides;
        for (int s = 0; s < Sides; ++s) sums[s] += X(share[e]) * theirs[s];
      }
      for (int s = 0; s < Sides; ++s) now[s] += slopes_[p * claims_ + h] * sums[s];
    }
    for (int s = 0; s < Sides; ++s) x[firm * Sides + s] = now[s];
  }

  const Renumbered<T>& network_;
  const LinearProblem<T>& problem_;
  const Index firms_, claims_;
  Index first_ = 0, count_ = 0;
  std::vector<Index> active_;
  Scratch<X> x_;                  // [firms, sides]
  Scratch<X> own_;                // of each active firm: the x last sent, or for the adjoint its b
  Scratch<X> slopes_;             // [active firms, held claims]
  std::vector<Holders> holders_;  // likewise; none where there is no slope
};

}  // namespace jaxgreeks::INSTRUCTIONS
