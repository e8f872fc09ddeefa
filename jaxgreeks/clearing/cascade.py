"""What a cleared network loses when a firm is tipped into default, or its equity falls.

The unknown is each firm's *loss* of income, ``l = sum(M[claim] @ lost[claim](l))``, found by
iteration from 0. That descends from the cleared values, so it ends at the greatest solution below
them, and its work follows the firms that the loss reaches. No value is subtracted from another:
a loss of 1 keeps its digits in a firm of 1e12.

A loss is passed on again only once it has grown by ``tolerance`` of itself. So a path's result does
not depend on the paths beside it, and both solvers stop at the same point.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks._base import native
from jaxgreeks._base.arrays import Block, epsilon, record
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.equation import waterfall
from jaxgreeks.clearing.iteration import in_tiles
from jaxgreeks.clearing.system import System

Marked = Bool[Array, "firms paths"]

_DIGITS = 1e-5  # of the later rounds of a loss, whose sampling error is far larger
_MOST_ROUNDS = 100_000  # a cycle of firms in default that hold w of each other needs 20 / (1 - w)


@record
class Shock:
    """A cleared block of paths, and what happens to some of its solvent firms.

    Attributes:
        margin: The firms' values before default costs, less their debts.
        drop: A fall in external assets that equity bears, down to 0. Such a firm cannot default.
        tipped: The firms that stand at their default boundary, and cross it. Whatever equity
            ``margin`` gives them is taken off their external assets first, and is not passed on.
    """

    external: Block
    margin: Block
    drop: Block | None = None
    tipped: Marked | None = None


@record
class Losses:
    """How much less each firm receives, and pays on each claim, after a shock.

    Attributes:
        costs: The rise in its default costs.
        defaults: Whether it was solvent, and is no longer.
    """

    income: Block
    equity: Block
    debt: Float[Array, "ranks firms paths"]
    costs: Block
    defaults: Marked


def losses(system: System, shock: Shock, income: Block, knock_on: bool = True) -> Losses:
    """The losses of firms that receive ``income`` less. ``native/cascade.h`` is its twin.

    Args:
        knock_on: Whether that can make a solvent firm default. If not, it only loses its equity.
    """
    assert system.recovery is not None
    (alpha, beta), external, margin = system.recovery, shock.external, shock.margin
    tipped = False if shock.tipped is None else shock.tipped
    drop = 0 if shock.drop is None else shock.drop
    external, margin = jnp.where(tipped, external - margin, external), jnp.where(tipped, 0, margin)
    solvent, equity, gross = margin >= 0, jnp.maximum(margin, 0), system.total_debt + margin
    defaults = tipped | (solvent & knock_on & (income > margin) & (drop == 0))
    broken = defaults | ~solvent

    at_stake = (1 - alpha) * external + (1 - beta) * (gross - external)
    costs = jnp.where(defaults, at_stake, 0)
    funds = jnp.where(broken, beta * income + costs, jnp.minimum(income + drop, equity))
    paid = waterfall(system.debt, jnp.where(solvent, system.total_debt, gross - at_stake))[1:]
    # The most junior claim that was paid anything loses first.
    lost = []
    for claim in (equity, *reversed(paid)):
        lost.append(jnp.minimum(funds, claim))
        funds -= lost[-1]
    costs -= jnp.where(broken, (1 - beta) * income, 0)
    return Losses(income, lost[0], jnp.stack(lost[:0:-1]), costs, defaults)


def _tolerance(system: System) -> Array:
    """A step of size s leaves an error of up to s / (1 - w) when column sums reach w."""
    slack = 1 - jnp.max(jnp.stack(system.share_held))
    return jnp.maximum(_DIGITS * jnp.maximum(slack, 1e-4), 4 * epsilon())


def _in_jax(system: System, shock: Shock) -> list[Array]:
    tolerance = _tolerance(system)

    def passed_on(shock: Shock, income: Block) -> tuple[Block, ...]:
        lost = losses(system, shock, income)
        return system.held_only([lost.equity, *lost.debt])

    def received(sent: tuple[Block, ...]) -> Block:
        terms = [matrix @ x for matrix, x in zip(system.holdings, sent, strict=True)]
        return sum(terms[1:], terms[0])

    def settle(tile: tuple[Shock, tuple[Block, ...]]) -> tuple[Block, Array]:
        def next_round(state: tuple) -> tuple:
            _, sent, _, rounds = state
            income = received(sent)
            now = passed_on(tile[0], income)
            grown = [x - old > tolerance * x for x, old in zip(now, sent, strict=True)]
            sent = tuple(map(jnp.where, grown, now, sent))
            return income, sent, jnp.any(jnp.stack(grown)), rounds + 1

        income, _, moving, _ = jax.lax.while_loop(
            lambda state: batch_max(state[2]) & (state[3] < _MOST_ROUNDS),
            next_round,
            (tile[0].margin, tile[1], jnp.array(True), 0),
        )
        return jnp.where(moving, jnp.nan, income), jnp.full(income.shape[1], moving)

    first = passed_on(shock, jnp.zeros_like(shock.margin))
    return [received(first), in_tiles(settle, (shock, first))[0]]


def _on_kernel(system: System, shock: Shock) -> list[Array]:
    tipped = None if shock.tipped is None else shock.tipped.astype(shock.margin.dtype)
    network = system.for_kernel(_tolerance(system))
    blocks = (shock.external, shock.margin, shock.drop, tipped)
    return native.call("cascade", [shock.margin] * 2, *network, *blocks)


def lost_income(system: System, shock: Shock) -> tuple[Block, Block]:
    """What each firm receives less in the first round, and in the end. Neither has a derivative."""
    reaches_others = system.held if shock.tipped is not None else system.equity_is_held
    if not reaches_others:
        return jnp.zeros_like(shock.margin), jnp.zeros_like(shock.margin)
    first, last = native.either(_on_kernel, _in_jax, system, shock)
    return first, last
