// Normal draws from Owen-scrambled Sobol points, digit for digit those of sampling/sobol.py.
#pragma once

#include "normal.h"

namespace jaxgreeks::INSTRUCTIONS {

inline std::uint32_t scramble(std::uint32_t x, std::uint32_t first, std::uint32_t second) {
  x += first;
  x ^= x * 0x9E3779BAu;
  x *= second | 1;
  x ^= x * 0x85EBCA6Eu;
  x += second >> 1;
  x ^= x * 0xC2B2AE36u;
  return x ^ (x * 0x27D4EB2Eu);
}

inline std::uint32_t reverse_bits(std::uint32_t x) {
  x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
  x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
  x = ((x >> 4) & 0x0F0F0F0Fu) | ((x & 0x0F0F0F0Fu) << 4);
  x = ((x >> 8) & 0x00FF00FFu) | ((x & 0x00FF00FFu) << 8);
  return (x >> 16) | (x << 16);
}

// The points of one dimension as signed digits: u = (digits + 1/2) / 2^32, modulo 1.
template <class T>
void sobol_digits(const SobolProblem<T>& problem, Index dimension, std::int32_t* digits) {
  const Index groups = problem.groups;
  const std::uint32_t* first = problem.seeds + dimension * groups;
  const std::uint32_t* second = first + problem.dimensions * groups;
  for (Index point = 0; point < problem.points; ++point, digits += groups) {
    std::uint32_t x = 0;
    for (Index bit = 0; bit < problem.bits; ++bit) {
      const std::uint32_t direction = problem.directions[bit * problem.dimensions + dimension];
      x ^= direction * ((problem.index[point] >> bit) & 1);
    }
    for (Index g = 0; g < groups; ++g) {
      digits[g] = std::int32_t(reverse_bits(scramble(x, first[g], second[g])));
    }
  }
}

template <class T>
void sobol_normals(const SobolProblem<T>& problem, const Parallel& parallel) {
  const Index paths = problem.points * problem.groups;
  const Index rows = std::max<Index>(1, 4096 / paths);  // in one task
  parallel(ceil_div(problem.dimensions, rows), 8 * problem.dimensions * paths,
           [&](Tasks& tasks) __attribute__((flatten)) {
             std::vector<std::int32_t> digits(rows * paths);
             for (Index task; tasks.next(task);) {
               const Index first = task * rows, count = std::min(rows, problem.dimensions - first);
               for (Index row = 0; row < count; ++row) {
                 sobol_digits(problem, first + row, &digits[row * paths]);
               }
               for (Index at = 0, size = count * paths; at < size; at += Doubles::kSize) {
                 const Doubles u = (Doubles::load(&digits[at], size - at) + 0.5) * 0x1p-32;
                 const Doubles x = upper_quantile(abs(u));
                 if_greater(Doubles(0), u, x, Doubles(0) - x)
                     .store(problem.normals + first * paths + at, size - at);
               }
             }
           });
}

}  // namespace jaxgreeks::INSTRUCTIONS
