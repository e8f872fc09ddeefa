"""How fast a firm leaves its default boundary as the market or the network moves.

That is the derivative of its value less its debt, while it pays that debt in full and its equity
nothing. With ``F`` the clearing map and ``B`` its Jacobian, both with the firm pinned so::

    speed = lambda . dF - d debt,    lambda = (I - B^T)^-1 e_firm

Each function here returns zeros that have this derivative.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, record, standard_promotion
from jaxgreeks.clearing.cascade import Marked
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.components import Components
from jaxgreeks.clearing.equation import payouts, slopes
from jaxgreeks.clearing.holdings import Matrix
from jaxgreeks.clearing.solvers import solve_linear
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.setting import Paths, Setting

_Sides = list[tuple[Array, Array]]


@record
class Edge:
    """The network when at most one firm of each component stands at its boundary.

    Attributes:
        visited: Those firms.
        margin: Each firm's value less its debt.
        move: How far each asset's correlated normal has moved from the path.
    """

    visited: Marked
    external: Block
    margin: Block
    move: Block


def _only_derivative(x: Block) -> Block:
    return x - jax.lax.stop_gradient(x)


def _pinned_payouts(system: System, external: Block, edge: Edge) -> list[Block]:
    gross = jax.lax.stop_gradient(system.total_debt) + edge.margin
    pairs = zip([0, *system.debt], payouts(system, external, gross), strict=True)
    return [jnp.where(edge.visited, pinned, paid) for pinned, paid in pairs]


def margin_at(system: System, external: Block, edge: Edge) -> Block:
    """Terms whose sum over a component is the speed, as ``system`` and ``external`` move."""
    fixed, reach = jax.lax.stop_gradient(system), edge.visited.astype(external.dtype)
    external = edge.external + _only_derivative(external)
    if system.held:
        slope = slopes(fixed, edge.external, fixed.total_debt + edge.margin)
        reach = solve_linear(fixed, [x * ~edge.visited for x in slope], True, reach)
    value = external + system.income(_pinned_payouts(system, external, edge))
    return reach * _only_derivative(value - edge.visited * system.total_debt)


@eqx.filter_custom_jvp
def _links_between(matrices: list[Matrix], labels: _Sides, gaps: list[Block]) -> Block:
    """Zero, but with the derivative of ``matrices @ gaps`` in the entries that join components."""
    return jnp.zeros((len(labels[0][0]), gaps[0].shape[1]), gaps[0].dtype)


@_links_between.def_jvp
@standard_promotion
def _links_between_rule(
    primals: tuple[list[Matrix], _Sides, list[Block]], tangents: tuple
) -> tuple[Block, Block]:
    def product(matrices: list[Matrix]) -> Block:
        parts = zip(matrices, *primals[1:], strict=True)
        terms = [matrix.between(*labels) @ gap for matrix, labels, gap in parts]
        return sum(terms[1:], terms[0])

    return _links_between(*primals), eqx.filter_jvp(product, primals[:1], tangents[:1])[1]


def speed(setting: Setting, paths: Paths, cleared: Settlement, edge: Edge) -> Block:
    """Terms whose sum over a component is the speed of its visited firm. It takes one solve."""
    system, law, parts = setting.system, setting.law, setting.components
    start = law.assets(paths.shocks)
    assets = start * jnp.exp(law.deviation * edge.move)
    external = system.external(assets)
    if isinstance(parts, Components) and (system.held or system.exposure is not None):
        # A new link to another component would bring that one as it was before its own visit.
        paid = _pinned_payouts(system, edge.external, edge)
        changes = [x - y for x, y in zip([cleared.equity, *cleared.debt], paid, strict=True)]
        matrices, gaps = list(system.holdings), list(system.held_only(changes))
        labels = [(parts.firms, parts.firms)] * len(gaps)
        if system.exposure is not None:
            matrices, gaps = [*matrices, system.exposure], [*gaps, start - assets]
            labels.append((parts.firms, parts.assets))
        external += _links_between(matrices, labels, jax.lax.stop_gradient(gaps))
    return margin_at(system, external, edge)


def shares_the_paths_solve(system: System) -> bool:
    """Whether a visit leaves every other firm's payments, and their slopes, as on the path."""
    return not system.equity_is_held and system.exposure is None


def all_speeds(setting: Setting, cleared: Settlement, move: Block) -> Block:
    """Then, the speed of every solvent firm at once, whose own asset makes ``move`` to get there.

    They come from ``cleared``, so in reverse mode they join the path's one adjoint solve.
    """
    change = cleared.external * jnp.expm1(setting.law.deviation * move)
    return _only_derivative(cleared.gross + change - setting.system.total_debt)
