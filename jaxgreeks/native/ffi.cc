// The entry points that XLA calls, and the choice of instruction set. Each reads its arrays in the
// order in which the Python function of the same name passes them.
#include "xla/ffi/api/ffi.h"

#include <cstdlib>
#include <numeric>
#include <stdexcept>
#include <string>
#include <string_view>

#include "kernels.h"
#include "order.h"
#include "threads.h"

namespace jaxgreeks {
namespace {

namespace ffi = xla::ffi;

// The widest instructions that the processor has, unless the environment asks for narrower ones.
std::string_view find_instructions() {
#if defined(WIDE_INSTRUCTIONS)
  const char* variable = std::getenv("JAXGREEKS_INSTRUCTIONS");
  const std::string_view asked = variable ? variable : "";
  if (asked != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool widest = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return widest && asked != "avx2" ? "avx512" : "avx2";
  }
#endif
  return "baseline";
}

std::string_view instructions() {
  static const std::string_view found = find_instructions();
  return found;
}

template <class T>
Kernels<T> kernels() {
#if defined(WIDE_INSTRUCTIONS)
  if (instructions() == "avx512") return avx512::kernels<T>();
  if (instructions() == "avx2") return avx2::kernels<T>();
#endif
  return baseline::kernels<T>();
}

template <class T>
constexpr ffi::DataType kElementType = std::is_same_v<T, double>         ? ffi::DataType::F64
                                       : std::is_same_v<T, float>        ? ffi::DataType::F32
                                       : std::is_same_v<T, std::int32_t> ? ffi::DataType::S32
                                                                         : ffi::DataType::U32;

template <class T>
T present(ffi::ErrorOr<T> found) {
  if (!found.has_value()) throw std::invalid_argument("an array is missing");
  return found.value();
}

// One member of a batch. Under vmap every array starts with the batch's axes, which have the length
// 1 where the members share it.
struct Member {
  ffi::Span<const Index> batch;
  Index place;
};

// That member's part of an array.
class Array {
 public:
  Array(ffi::AnyBuffer buffer, const Member& member)
      : buffer_(buffer), batch_axes_(member.batch.size()) {
    if (buffer.dimensions().size() < batch_axes_)
      throw std::invalid_argument("an array is no batch");
    Index stride = count(), place = member.place;
    for (std::size_t axis = batch_axes_; axis--; place /= member.batch[axis]) {
      const Index length = buffer.dimensions()[axis];
      offset_ += place % member.batch[axis] % length * stride;
      stride *= length;
    }
  }

  Index size(std::size_t axis) const {
    if (axis >= axes()) throw std::invalid_argument("an array lacks an axis");
    return buffer_.dimensions()[batch_axes_ + axis];
  }
  Index count() const {
    Index product = 1;
    for (std::size_t axis = 0; axis < axes(); ++axis) product *= size(axis);
    return product;
  }
  bool is_matrix() const { return axes() == 2; }
  // An empty array stands for an argument that is absent.
  template <class T>
  T* data() const {
    if (!count()) return nullptr;
    if (buffer_.element_type() != kElementType<T>) {
      throw std::invalid_argument("an array has the wrong element type");
    }
    return static_cast<T*>(buffer_.untyped_data()) + offset_;
  }

 private:
  std::size_t axes() const { return buffer_.dimensions().size() - batch_axes_; }

  ffi::AnyBuffer buffer_;
  std::size_t batch_axes_;
  Index offset_ = 0;
};

// One member's share of a call from XLA.
template <class T>
class Call {
 public:
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, const Member& member,
       const Parallel& threads)
      : parallel(threads), arguments_(arguments), results_(results), member_(member) {}

  bool has_next() const { return read_ < arguments_.size(); }
  Array next() { return {present(arguments_.get<ffi::AnyBuffer>(read_++)), member_}; }
  template <class Element = T>
  const Element* next_data() {
    return next().template data<Element>();
  }
  Array result(int index) const { return {*present(results_.get<ffi::AnyBuffer>(index)), member_}; }
  T* result_data(int index) const { return result(index).template data<T>(); }

  Network<T> next_network() {
    const Array debt = next();
    Network<T> network{
        debt.size(1), int(debt.size(0)),        debt.data<T>(), next_data(), *next_data(),
        {},           next_data<std::int32_t>()};
    const Array claims = next();
    for (Index h = 0; h < claims.size(0); ++h) {
      const Array share = next();
      Holdings<T> held{claims.data<std::int32_t>()[h], next_data<std::int32_t>(),
                       next_data<std::int32_t>(), share.data<T>()};
      network.held.push_back(share.is_matrix() ? compress(held, network.firms) : held);
    }
    return network;
  }

  const Parallel& parallel;

 private:
  // Drops the zeros of a dense matrix, which comes with its columns as rows.
  Holdings<T> compress(const Holdings<T>& dense, Index firms) {
    const Index entries =
        std::count_if(dense.share, dense.share + firms * firms, [](T x) { return x != 0; });
    auto* start = indices_.emplace_back(firms + 1).data();
    auto* holder = indices_.emplace_back(entries + 1).data();
    T* share = shares_.emplace_back(entries + 1).data();
    for (Index j = 0, count = 0; j < firms; ++j) {
      for (Index i = 0; i < firms; ++i) {
        const T entry = share[count] = dense.share[j * firms + i];
        holder[count] = std::int32_t(i);
        count += entry != 0;
      }
      start[j + 1] = std::int32_t(count);
    }
    return {dense.claim, start, holder, share};
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  const Member member_;
  std::size_t read_ = 0;
  std::vector<std::vector<std::int32_t>> indices_;
  std::vector<std::vector<T>> shares_;
};

template <class T>
void sweep_order(Call<T>& call) {
  const Network<T> network = call.next_network();
  auto* order = call.result(0).template data<std::int32_t>();
  if (network.is_dense()) return std::iota(order, order + network.firms, 0);
  SweepOrder<T>(network).write(order);
}

template <class T>
void solve_values(Call<T>& call) {
  const Network<T> network = call.next_network();
  const ValueProblem<T> problem{call.result(0).size(1), call.next_data(), call.result_data(0)};
  kernels<T>().values(network, problem, call.parallel);
}

template <class T>
void cascade(Call<T>& call) {
  const Network<T> network = call.next_network();
  const CascadeProblem<T> problem{call.result(0).size(1), call.next_data(), call.next_data(),
                                  call.next_data(),       call.next_data(), call.result_data(0),
                                  call.result_data(1)};
  kernels<T>().cascade(network, problem, call.parallel);
}

template <class T>
void solve_linear(Call<T>& call, bool transposed) {
  const Network<T> network = call.next_network();
  LinearProblem<T> problem{
      call.result(0).size(1), transposed, {}, call.next_data(), call.result_data(0)};
  for (std::size_t h = 0; h < network.held.size(); ++h) problem.slopes.push_back(call.next_data());
  kernels<T>().linear(network, problem, call.parallel);
}

template <class T>
void sum_jacobians(Call<T>& call) {
  const Network<T> network = call.next_network();
  const Array marginal = call.next(), total = call.result(0);
  const MatrixProblem<T> problem{
      marginal.size(1), total.size(0),    total.size(4),    total.size(1),   marginal.data<int>(),
      call.next_data(), call.next_data(), call.next_data(), total.data<T>(), call.result_data(1)};
  kernels<T>().matrices(network, problem, call.parallel);
}

template <class T>
void sobol_normals(Call<T>& call) {
  const Array directions = call.next(), seeds = call.next(), index = call.next();
  const SobolProblem<T> problem{seeds.size(1),
                                index.size(0),
                                seeds.size(2),
                                directions.size(0),
                                directions.data<std::uint32_t>(),
                                seeds.data<std::uint32_t>(),
                                index.data<std::uint32_t>(),
                                call.result_data(0)};
  kernels<T>().sobol(problem, call.parallel);
}

template <class T>
void lognormal_tails(Call<T>& call) {
  const auto next = [&] {
    const Array array = call.next();
    return Broadcast<T>{array.data<T>(), array.size(1)};
  };
  const TailProblem<T> problem{call.result(0).size(0),
                               call.result(0).size(1),
                               next(),
                               next(),
                               next(),
                               call.result_data(0),
                               call.result_data(1),
                               call.result_data(2),
                               call.result_data(3)};
  kernels<T>().tails(problem, call.parallel);
}

template <class T>
void row_moments(Call<T>& call) {
  const Array share = call.next();
  for (int result = 0; call.has_next(); result += 2) {
    kernels<T>().moments({call.result(result).count(), share.size(0), share.data<T>(),
                          call.next_data(), call.result_data(result),
                          call.result_data(result + 1)});
  }
}

template <class T>
FusedProblem<T> next_fused_problem(Call<T>& call) {
  FusedProblem<T> problem{};
  const Array normals = call.next(), shares = call.next();
  problem.dimensions = normals.size(0);
  problem.paths = normals.size(1);
  problem.tilts = shares.count();
  problem.shares = shares.data<T>();
  problem.normals = {normals.data<T>(), call.next_data()};
  for (const T** array :
       {&problem.correlated.draws, &problem.correlated.shifts, &problem.mean.draws,
        &problem.mean.shifts, &problem.real, &problem.tail, &problem.choice, &problem.half_squares,
        &problem.spot, &problem.volatility, &problem.width, &problem.median}) {
    *array = call.next_data();
  }
  const T* numbers = call.next_data();
  for (T* number :
       {&problem.rate, &problem.maturity, &problem.growth, &problem.root_time, &problem.discount,
        &problem.linear_tolerance, &problem.ordinary, &problem.tail_share}) {
    *number = *numbers++;
  }
  problem.greeks = *numbers != 0;
  problem.rows = call.result(0).size(0);
  problem.sums = call.result_data(0);
  return problem;
}

template <class T, class Kernel>
void fused(Call<T>& call, Kernel kernel) {
  const Network<T> network = call.next_network();
  kernel(network, next_fused_problem(call), call.parallel);
}

template <class T>
void run(std::string_view name, Call<T> call) {
  if (name == "sweep_order") {
    sweep_order(call);
  } else if (name == "solve_values") {
    solve_values(call);
  } else if (name == "cascade") {
    cascade(call);
  } else if (name == "solve_tangent" || name == "solve_adjoint") {
    solve_linear(call, name == "solve_adjoint");
  } else if (name == "sum_jacobians") {
    sum_jacobians(call);
  } else if (name == "sobol_normals") {
    sobol_normals(call);
  } else if (name == "lognormal_tails") {
    lognormal_tails(call);
  } else if (name == "row_moments") {
    row_moments(call);
  } else if (name == "replicate_sums") {
    fused(call, kernels<T>().replicates);
  } else if (name == "plain_moments") {
    fused(call, kernels<T>().plain);
  } else {
    throw std::invalid_argument("there is no such entry point");
  }
}

// With enough members, each has a thread to itself. Otherwise the threads share each in turn.
template <class T>
void run_batch(std::string_view name, ffi::RemainingArgs arguments, ffi::RemainingRets results,
               std::size_t batch_axes, ffi::ThreadPool& pool) {
  const auto first = *present(results.get<ffi::AnyBuffer>(0));
  const ffi::Span<const Index> batch(first.dimensions().begin(), batch_axes);
  const Index members = std::accumulate(batch.begin(), batch.end(), Index{1}, std::multiplies());
  const Parallel all{std::max<Index>(pool.num_threads(), 1),
                     [&](auto task) { pool.Schedule(std::move(task)); }};
  const Parallel alone{1, nullptr};
  const bool by_member = members >= all.threads;
  (by_member ? all : alone)(members, 64 * first.element_count(), [&](Tasks& tasks) {
    for (Index place; tasks.next(place);) {
      run(name, Call<T>(arguments, results, {batch, place}, by_member ? alone : all));
    }
  });
}

// `marker` is one number in the working precision, so all its axes are those of the batch.
ffi::Error dispatch(ffi::ThreadPool pool, std::string_view name, ffi::AnyBuffer marker,
                    ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  try {
    const bool doubles = marker.element_type() == ffi::DataType::F64;
    const auto run_all = doubles ? run_batch<double> : run_batch<float>;
    run_all(name, arguments, results, marker.dimensions().size(), pool);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "the native kernel ran out of memory"};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument("the native kernel's " + std::string(name) +
                                       " failed: " + error.what());
  } catch (...) {
    return ffi::Error::Internal("the native kernel failed");
  }
}

}  // namespace
}  // namespace jaxgreeks

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxgreeks_kernel, jaxgreeks::dispatch,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<std::string_view>("name")
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .RemainingArgs()
                                  .RemainingRets());

extern "C" const char* jaxgreeks_instructions() { return jaxgreeks::instructions().data(); }
extern "C" int jaxgreeks_interface_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jaxgreeks_interface_minor() { return XLA_FFI_API_MINOR; }

#pragma GCC visibility pop
