// The kernels for one instruction set. The build names it in INSTRUCTIONS, which becomes the
// namespace of everything included here.
#include "kernels.h"

#include "linear.h"
#include "matrices.h"
#include "normal.h"
#include "sobol.h"
#include "values.h"

namespace jaxgreeks::INSTRUCTIONS {

template <class T>
Kernels<T> kernels() {
  return {solve_values<T>, solve_linear<T>, sum_matrices<T>, sobol_normals<T>, lognormal_tails<T>};
}

template Kernels<float> kernels();
template Kernels<double> kernels();

}  // namespace jaxgreeks::INSTRUCTIONS
