"""The fitted market as a JAX function of the quotes, by the implicit function theorem.

Where the equations ``r(x, quotes) = 0`` hold, ``J dx = -dr`` with ``J`` their Jacobian in the
unknowns ``x``. Newton's matrix is ``J`` for firms without holdings. With them it is exact only in
the rows of equity, and serves to precondition a few products with the engine's own derivative.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import float_type, is_traced, matmul, standard_promotion
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.calibration import newton
from jaxgreeks.calibration.observation import differentiable_levels, observe
from jaxgreeks.calibration.result import check_fit
from jaxgreeks.calibration.solution import Solution, residual_of
from jaxgreeks.calibration.solver import solve
from jaxgreeks.calibration.task import Task, make_task
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.sampling.options import SamplingOptions

T = TypeVar("T")

_LEFT = 1e-3  # of the right-hand side; far below the simulation's error in the Jacobian
_MOST_PRODUCTS = 50
_QUOTES_ONLY = (
    "implied_market is differentiable once, and in the quotes only: the values and volatilities of "
    "equity, the spreads and the default probabilities"
)
_UNUSABLE = cause(
    ValueError,
    "a quote of firm {name} is out of range: equity and its volatility must be positive, and a "
    "spread or default probability between 0 and 1",
)
_UNMET = cause(
    ValueError,
    "no market meets the quotes of firm {name}: its holdings or the given jumps alone make its "
    "equity larger, or riskier, than they allow. calibrate names the quote that is missed",
)
_NO_SLOPE = cause(RuntimeError, "the fit has no derivative here: the quotes do not determine it")


def _guarded(guard: Callable[[T], T], tree: T) -> T:
    """``guard`` of the traced leaves alone; it would turn flags and counts into arrays too."""
    traced, rest = eqx.partition(tree, is_traced)
    return eqx.combine(guard(traced), rest)


def _refusing(tree: T) -> T:
    return _guarded(lambda x: guards.refuse_derivative(x, message=_QUOTES_ONLY), tree)


def _improved(product: Callable[[Array], Array], inverse: Array, right: Array) -> Array:
    """Solve ``product(x) = right`` by steps of least residual, from an approximate ``inverse``."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, left, count = state
        change = matmul(inverse, product(left))
        length = jnp.sum(change * left) / jnp.maximum(jnp.sum(change**2), jnp.finfo(x.dtype).tiny)
        return x + length * left, left - length * change, count + 1

    first = matmul(inverse, right)

    def is_far(left: Array) -> Array:
        return jnp.linalg.norm(left) > _LEFT * jnp.linalg.norm(first)

    x, left, _ = jax.lax.while_loop(
        lambda state: is_far(state[1]) & (state[2] < _MOST_PRODUCTS),
        step,
        (0 * first, first, jnp.int32(0)),
    )
    return jnp.where(is_far(left), jnp.nan, x + left)


@eqx.filter_jit
@standard_promotion
def _response(task: Task, solution: Solution, change: Array) -> Array:
    """The change in the unknowns that makes up for a ``change`` in the equations."""
    x, free = jnp.asarray(solution.unknowns), jnp.ravel(solution.free)
    if solution.jacobian is None:
        jacobian = newton.linearise(task, x, observe(task, x))[0]
    else:
        jacobian = jnp.asarray(solution.jacobian)
    jacobian, right = newton.restricted(jacobian, free), jnp.where(free, -change.ravel(), 0)
    if not task.linked:
        return jnp.linalg.solve(jacobian, right).reshape(x.shape)

    def equations(x: Array) -> Array:
        return jnp.log(differentiable_levels(task, x))

    def product(move: Array) -> Array:
        kept = jnp.where(free, move, 0)
        risk, default = jax.jvp(equations, (x,), (kept.reshape(x.shape),))[1]
        equity = matmul(jacobian[: x.shape[1]], kept)
        return jnp.where(
            free, jnp.hstack([equity, default if task.implied else risk, default]), move
        )

    inverse = jnp.linalg.inv(jacobian)
    return jax.lax.custom_linear_solve(
        product,
        right,
        solve=lambda product, right: _improved(product, inverse, right),
        transpose_solve=lambda product, right: _improved(product, inverse.T, right),
    ).reshape(x.shape)


@eqx.filter_custom_jvp
def _unknowns(task: Task, solution: Solution) -> Array:
    """Those of ``solution``, with their derivative in the quotes of ``task``."""
    return jnp.asarray(solution.unknowns, float_type())


@_unknowns.def_jvp
@standard_promotion
def _unknowns_rule(
    primals: tuple[Task, Solution], tangents: tuple[Task, Solution]
) -> tuple[Array, Array]:
    task, solution = _refusing(primals)
    if task.linked and task.dates is not None:
        raise NotImplementedError(
            "with both holdings and a schedule, the fit rests on counts of defaults, which are too "
            "noisy for a derivative; leave out the schedule"
        )
    change = eqx.filter_jvp(lambda x: residual_of(x, solution.levels), (task,), tangents[:1])[1]
    value = _unknowns(task, solution)
    return value, 0 * value if change is None else _response(task, solution, change)


def _usable(task: Task) -> tuple[Task, Array]:
    """The task with harmless numbers in place of quotes out of range, and where those are."""
    equity, volatility = jnp.asarray(task.equity), jnp.asarray(task.volatility)
    bad = guards.outside(equity) | (equity == 0)
    if not task.implied:
        bad |= guards.outside(volatility) | (volatility == 0)
    if task.quote is not None:
        quote = jnp.asarray(task.quote)
        known = task.implied | ~jnp.isnan(quote)
        bad |= known & (guards.outside(quote, 0, 1) | (task.implied & (quote == 0)))

    def quotes(task: Task) -> list[EitherArray]:
        return [x for x in (task.equity, task.volatility, task.probability) if x is not None]

    return eqx.tree_at(quotes, task, [jnp.where(bad, 0.1, x) for x in quotes(task)]), bad


@standard_promotion
def implied_market(
    network: Network,
    equity: Numbers,
    equity_volatility: Numbers | None = None,
    *,
    rate: float = 0.0,
    maturity: float = 1.0,
    correlation: Numbers | Factors | None = None,
    cds_spread: Numbers | None = None,
    cds_recovery: Numbers | None = 0.4,
    default_probability: Numbers | None = None,
    jump_mean: Numbers = -0.3,
    jump_deviation: Numbers = 0.15,
    jumps: Jumps | Iterable[Jumps] | None = None,
    schedule: Schedule | None = None,
    tolerance: float = 2e-3,
    **options: Unpack[SamplingOptions],
) -> Market:
    """The market of :func:`calibrate`, as a JAX function of the quotes.

    It works under ``jit``, ``vmap`` and ``grad``, so the gradient of a price in this market is its
    sensitivity to each firm's equity and spread. The arguments are those of :func:`calibrate`. A
    quote that cannot be met is an error.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> firm = jg.Network(debt=[10.0])
        >>> def volatility(spread):
        ...     return jg.calibration.implied_market(firm, 3.0, cds_spread=spread).volatility[0]
        >>> print(f"{volatility(0.01):.2f} {jax.grad(volatility)(0.01):.1f}")
        0.12 2.1
    """
    arguments = locals() | {"match": None, "drift": None, "partial": False}
    quotes = ("equity", "equity_volatility", "cds_spread", "default_probability", "options")
    arguments |= _refusing({name: x for name, x in arguments.items() if name not in quotes})
    task, explain = make_task(arguments), Explainer(network.names)
    if not options.get("throw", True):
        explain = None  # type: ignore[assignment]
    elif not is_traced(task) and not guards.under_trace():
        check_fit(task, solution := solve(task), partial=False, every_quote=True)
        return task.market(solution.unknowns)

    task, bad = _usable(task)
    fixed = _guarded(jax.lax.stop_gradient, task)
    solution = solve(fixed)
    missed = ~solution.met(fixed) & ~jnp.isnan(solution.errors(fixed))
    fault = guards.first_fault((bad, _UNUSABLE), (missed.any(axis=0), _UNMET))
    failure = jnp.array([_NO_SLOPE, 0], jnp.int32)
    task = _guarded(lambda x: guards.watch_cotangents(x, failure, explain), task)
    unknowns = _unknowns(task, solution)
    unknowns = guards.watch_tangents(guards.checked(unknowns, fault, explain), failure, explain)
    return fixed.market(unknowns)
