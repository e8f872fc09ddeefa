// The order in which Gauss-Seidel sweeps should take the firms.
//
// A payout reaches a later firm in the same sweep, and an earlier one only in the next. So the
// fewer holdings point backwards, the fewer sweeps are needed; without cycles, one is enough. This
// is a greedy rule for the feedback arc set, like that of Eades, Lin and Smyth (1993): next comes
// the firm for which the least part of its remaining links are claims that it holds.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>

#include "kernels.h"

namespace jaxgreeks {

template <class T>
class SweepOrder {
  struct Link {
    std::int32_t firm, weight;
  };
  static constexpr int kBuckets = 64, kPlaced = -1;

 public:
  explicit SweepOrder(const Network<T>& network)
      : network_(network),
        holds_(network.firms),
        owes_(network.firms),
        bucket_(network.firms, kBuckets),
        start_(network.firms + 2) {
    // A counting sort of the holdings by their holder.
    for (Index j = 0; j < network.firms; ++j) {
      for_holders(j, [&](Link to) { ++start_[to.firm + 2]; });
    }
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    issuers_.resize(start_.back());
    for (Index j = 0; j < network.firms; ++j) {
      for_holders(j, [&](Link to) {
        issuers_[start_[to.firm + 1]++] = {std::int32_t(j), to.weight};
        holds_[to.firm] += to.weight;
        owes_[j] += to.weight;
      });
    }
  }

  void write(std::int32_t* order) {
    for (Index i = network_.firms; i--;) queue(i);
    for (Index place = 0; place < network_.firms; ++place) {
      const Index firm = order[place] = take();
      for_holders(firm, [&](Link to) { holds_[to.firm] -= to.weight, queue(to.firm); });
      for (Index e = start_[firm]; e < start_[firm + 1]; ++e) {
        owes_[issuers_[e].firm] -= issuers_[e].weight, queue(issuers_[e].firm);
      }
    }
  }

 private:
  // Whole weights add up exactly. The shares have not been checked yet, and may be anything.
  template <class Function>
  void for_holders(Index firm, Function function) const {
    for (const auto& held : network_.held) {
      for (Index e = held.start[firm]; e < held.start[firm + 1]; ++e) {
        const T share = held.share[e];
        if (share > 0) function({held.holder[e], 1 + int(1024 * std::min(share, T(1)))});
      }
    }
  }

  // A firm's older entries stay in their buckets, and are skipped when they are taken.
  void queue(Index firm) {
    const Index holds = holds_[firm];
    const int bucket = holds ? 1 + int((kBuckets - 2) * double(holds) / (holds + owes_[firm])) : 0;
    if (bucket_[firm] == kPlaced || bucket_[firm] == bucket) return;
    buckets_[bucket_[firm] = bucket].push_back(std::int32_t(firm));
    first_ = std::min(first_, bucket);
  }

  std::int32_t take() {
    while (true) {
      while (buckets_[first_].empty()) ++first_;
      const std::int32_t firm = buckets_[first_].back();
      buckets_[first_].pop_back();
      if (bucket_[firm] != first_) continue;
      bucket_[firm] = kPlaced;
      return firm;
    }
  }

  const Network<T>& network_;
  std::vector<Index> holds_, owes_;  // the weights of a firm's links to those not yet placed
  std::vector<int> bucket_;
  std::vector<Index> start_;
  std::vector<Link> issuers_;
  std::array<std::vector<std::int32_t>, kBuckets> buckets_;
  int first_ = kBuckets - 1;
};

// A copy of a network with its firms numbered in that order, so that a sweep reads it in sequence.
template <class T>
class Renumbered : public Network<T> {
 public:
  explicit Renumbered(const Network<T>& network) : Network<T>(network), original(network) {
    const Index firms = network.firms;
    std::vector<std::int32_t> place(firms);
    for (Index k = 0; k < firms; ++k) place[network.order[k]] = std::int32_t(k);
    this->debt = by_place(network.debt, network.ranks);
    if (network.recovery) this->recovery = by_place(network.recovery, 2);
    for (auto& held : this->held) {
      auto* start = indices_.emplace_back(firms + 1).data();
      auto* holder = indices_.emplace_back(held.start[firms]).data();
      T* share = numbers_.emplace_back(held.start[firms]).data();
      for (Index k = 0, to = 0; k < firms; ++k) {
        const Index firm = network.order[k];
        for (Index e = held.start[firm]; e < held.start[firm + 1]; ++e, ++to) {
          holder[to] = place[held.holder[e]];
          share[to] = held.share[e];
        }
        start[k + 1] = std::int32_t(to);
      }
      held = {held.claim, start, holder, share};
    }
  }
  Renumbered(const Renumbered&) = delete;

  const Network<T>& original;

 private:
  const T* by_place(const T* rows, int count) {
    const Index firms = original.firms;
    T* moved = numbers_.emplace_back(count * firms).data();
    for (Index row = 0; row < count * firms; row += firms) {
      for (Index k = 0; k < firms; ++k) moved[row + k] = rows[row + original.order[k]];
    }
    return moved;
  }

  std::vector<std::vector<std::int32_t>> indices_;
  std::vector<std::vector<T>> numbers_;
};

}  // namespace jaxgreeks
