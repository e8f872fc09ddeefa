// Working arrays that are not initialised.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <memory>
#include <new>

#include "lanes.h"

namespace jaxgreeks::INSTRUCTIONS {

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};

template <class X>
using Scratch = std::unique_ptr<X[], Free>;

// A large one gets huge pages, since holdings reach into it at random.
template <class X>
Scratch<X> scratch(Index size) {
  constexpr Index kHugePage = 1 << 21;
  const Index bytes = std::max<Index>(size, 1) * sizeof(X);
  const Index unit = 2 * bytes > kHugePage ? kHugePage : kRegisterBytes;
  void* memory = nullptr;
  if (posix_memalign(&memory, unit, ceil_div(bytes, unit) * unit)) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
  if (unit == kHugePage) madvise(memory, ceil_div(bytes, unit) * unit, MADV_HUGEPAGE);
#endif
  return Scratch<X>(static_cast<X*>(memory));
}

}  // namespace jaxgreeks::INSTRUCTIONS
