// Shares a loop between the calling thread and XLA's thread pool.
#pragma once

#include <algorithm>
#include <memory>
#include <new>
#include <thread>

#include "kernels.h"

namespace jaxgreeks {

// The caller works too, and waits only for helpers that have started. So a busy pool delays
// nothing, and a helper that wakes late finds the loop closed and leaves its arguments alone.
template <class Pool>
void share_loop(Pool& pool, Index count, Index work, const std::function<void(Tasks&)>& worker) {
  constexpr Index kWorkPerThread = 30000;  // less is done before a thread has woken
  struct Loop {
    explicit Loop(Index count) : tasks(count) {}
    Tasks tasks;
    std::atomic<int> working{0};
    std::atomic<bool> closed{false}, out_of_memory{false};
  };
  const auto loop = std::make_shared<Loop>(count);
  const auto take_part = [loop, worker = &worker] {
    ++loop->working;
    try {
      if (!loop->closed) (*worker)(loop->tasks);
    } catch (const std::bad_alloc&) {
      loop->out_of_memory = true;
    }
    --loop->working;
  };
  const Index wanted = std::min(count, work / kWorkPerThread);
  const Index threads = wanted > 1 ? std::min<Index>(wanted, pool.num_threads()) : 1;
  for (Index helper = 1; helper < threads; ++helper) pool.Schedule([take_part] { take_part(); });
  take_part();
  loop->closed = true;
  while (loop->working) std::this_thread::yield();
  if (loop->out_of_memory) throw std::bad_alloc();
}

}  // namespace jaxgreeks
