"""A user's contract as a program that can be inspected, and passed into compiled code.

Tracing brings out every array that the contract holds or closes over, so ``jax.grad`` reaches them.
It also shows where the payoff may step: only an operation that is not continuous can make it.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import STATIC, float_type, record
from jaxgreeks.contracts.extremes import extremes_by_position
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import DatedClearing

Contract = Callable[[Array, DatedClearing], Array]
"""A function of the external assets at maturity and of the clearing, on one path."""

# An operation that is missing here only costs time: the payoff is then searched for steps.
_CONTINUOUS = frozenset(
    """abs add add_any and asinh atan broadcast_in_dim cbrt clamp concatenate copy cos cosh cummax
    cummin cumprod cumsum div dot_general dynamic_slice dynamic_update_slice erf erfc exp exp2 expm1
    gather integer_pow log log1p logistic max min mul neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum reshape rev rsqrt scatter scatter-add select_n sin
    sinh slice split sqrt square squeeze stack sub tanh transpose unstack
    checkpoint custom_jvp_call jit""".split()  # noqa: SIM905
)


class ContractList(eqx.Module):
    """Several contracts as one, whose payoffs follow each other in a vector."""

    contracts: tuple[Contract, ...]

    def __call__(self, assets: Array, cleared: DatedClearing) -> Float[Array, " payoffs"]:
        paid = (_paid(contract, assets, cleared) for contract in self.contracts)
        return jnp.concatenate([jnp.ravel(x) for x in paid])


def as_contract(given: Contract | Sequence[Contract]) -> Contract:
    """A list of contracts as a :class:`ContractList`."""
    if isinstance(given, list | tuple) and given:
        return ContractList(tuple(map(as_contract, given)))
    if not callable(given):
        raise TypeError(
            "a contract must be a function of (assets, cleared), or a list of one or more of them, "
            f"not {given!r:.60}"
        )
    return given


def _name(contract: Contract) -> str:
    name = getattr(contract, "__name__", None) or type(contract).__name__
    return name.strip("<>")


def _paid(contract: Contract, assets: Array, cleared: DatedClearing) -> Array:
    paid = contract(assets, cleared)
    if not eqx.is_array_like(paid) or jnp.iscomplexobj(paid):
        kind = "complex numbers" if eqx.is_array_like(paid) else f"a {type(paid).__name__}"
        raise TypeError(
            f"the payoff of the contract {_name(contract)!r} has the wrong shape: it is {kind}, "
            "but must be one real number or one array. Join several with jnp.stack"
        )
    if not jnp.size(paid):
        raise ValueError(
            f"the payoff of the contract {_name(contract)!r} is empty, of shape {jnp.shape(paid)}"
        )
    return jnp.asarray(paid, float_type())


@dataclass(frozen=True)
class Program:
    """What a contract computes, apart from its arrays.

    Attributes:
        key: Equal for equal programs, which then share their compiled code.
        shape: That of the payoff.
        reads_default: Whether the payoff depends on who defaults, or when.
        compares: Whether it compares or rounds an amount, and so may step anywhere.
        thresholds: For each of its arrays, whether that enters such a comparison.
    """

    key: Hashable = field(repr=False)
    jaxpr: Jaxpr = field(compare=False, repr=False)
    name: str
    shape: tuple[int, ...]
    reads_default: bool
    compares: bool
    thresholds: tuple[bool, ...]


@record
class Traced:
    """A contract, as its program and its arrays."""

    arrays: list[Array]
    program: Program = field(metadata=STATIC)

    def __call__(self, assets: Array, cleared: DatedClearing) -> Float[Array, " payoffs"]:
        jaxpr, count = self.program.jaxpr, len(self.program.jaxpr.constvars)
        given = self.arrays[count:] + jax.tree.leaves((assets, cleared))
        return jnp.ravel(jax.core.eval_jaxpr(jaxpr, self.arrays[:count], *given)[0])

    def thresholds(self) -> list[Array]:
        """The arrays that may move a step."""
        return [x for x, moves in zip(self.arrays, self.program.thresholds, strict=True) if moves]


def _inner(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    for value in equation.params.values():
        yield from getattr(getattr(value, "jaxpr", value), "eqns", ())


def _is_continuous(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return bool(jnp.issubdtype(equation.params["new_dtype"], jnp.floating))
    return equation.primitive.name in _CONTINUOUS and all(map(_is_continuous, _inner(equation)))


def dependence(jaxpr: Jaxpr) -> tuple[set[Var], set[Var]]:
    """The variables that reach the payoff, and those that do so through a comparison."""
    used: set[Var] = {x for x in jaxpr.outvars if isinstance(x, Var)}
    compared: set[Var] = set()
    for equation in reversed(jaxpr.eqns):
        if used.isdisjoint(equation.outvars):
            continue
        inputs = [x for x in equation.invars if isinstance(x, Var)]
        used.update(inputs)
        if not _is_continuous(equation) or not compared.isdisjoint(equation.outvars):
            compared.update(inputs)
    return used, compared


def ruin(network: Network, dates: Array, rate: Array) -> tuple[Array, DatedClearing]:
    """The path on which all assets are lost by the first date."""
    dates, rate = jnp.asarray(dates, float_type()), jnp.asarray(rate, float_type())
    zero, debt = jnp.zeros(network.n_firms, rate.dtype), jnp.zeros(network.debt.shape, rate.dtype)
    cleared = DatedClearing(
        zero, debt, zero, zero > 0, zero, zero + dates[0], zero + 1, dates, rate
    )
    return jnp.zeros(network.n_assets, rate.dtype), cleared


def trace(given: Contract | Sequence[Contract], network: Network, dates: int) -> Traced:
    """Trace a contract on ``network``, for a schedule of so many ``dates``."""
    contract = as_contract(given)
    own, rest = eqx.partition(contract, eqx.is_array)
    path = jax.eval_shape(lambda: ruin(network, jnp.ones(dates), jnp.zeros(())))
    closed = jax.make_jaxpr(lambda own, path: _paid(eqx.combine(own, rest), *path))(own, path)
    jaxpr, arrays = closed.jaxpr, [*closed.consts, *jax.tree.leaves(own)]

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    assets, cleared = jax.tree.unflatten(jax.tree.structure(path), inputs[len(arrays) :])
    amounts = (assets, cleared.equity, cleared.debt, cleared.value, cleared.deadweight_loss)
    used, compared = dependence(jaxpr)
    # The text shows a change in a number that the function reads from outside, as a global.
    parts, structure = jax.tree.flatten(rest)
    key = (str(jaxpr), structure, *(x if isinstance(x, Hashable) else id(x) for x in parts))
    program = Program(
        key,
        extremes_by_position(jaxpr),
        _name(contract),
        shape=closed.out_avals[0].shape,
        reads_default=not used.isdisjoint([cleared.solvent, cleared.default_time]),
        compares=not compared.isdisjoint([*amounts, cleared.loss_given_default]),
        thresholds=tuple(x in compared for x in inputs[: len(arrays)]),
    )
    return Traced(list(map(jnp.asarray, arrays)), program)
