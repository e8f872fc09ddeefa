// Shares a loop between the calling thread and XLA's thread pool. Only ffi.cc includes this.
#pragma once

#include <algorithm>
#include <exception>
#include <memory>
#include <thread>

#include "kernels.h"

namespace jaxgreeks {

// The caller works too, and waits only for helpers that have started. So a busy pool delays
// nothing, and a helper that wakes late finds the loop closed and leaves its arguments alone.
void Parallel::operator()(Index count, Index work, const Worker& worker) const {
  constexpr Index kWorkPerThread = 30000;  // less is done before a thread has woken
  struct Loop {
    explicit Loop(Index count) : tasks(count) {}
    Tasks tasks;
    std::atomic<int> working{0};
    std::atomic<bool> closed{false}, failed{false};
    std::exception_ptr error;  // the first, which the caller throws again
  };
  const auto loop = std::make_shared<Loop>(count);
  const auto take_part = [loop, worker = &worker] {
    ++loop->working;
    try {
      if (!loop->closed) (*worker)(loop->tasks);
    } catch (...) {
      if (!loop->failed.exchange(true)) loop->error = std::current_exception();
    }
    --loop->working;
  };
  const Index wanted = std::min({count, work / kWorkPerThread, threads});
  for (Index helper = 1; helper < wanted; ++helper) start_helper(take_part);
  take_part();
  loop->closed = true;
  while (loop->working) std::this_thread::yield();
  if (loop->error) std::rethrow_exception(loop->error);
}

}  // namespace jaxgreeks
