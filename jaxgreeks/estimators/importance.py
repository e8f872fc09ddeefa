"""Rough solves before the simulation: the median scenario, and where rare defaults happen.

Any values here leave the estimator unbiased, so they carry no derivative. They are rounded to a
grid, so that they stay put under a small bump and finite differences with one key match autodiff.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from jaxgreeks._base.arrays import matmul, record
from jaxgreeks._base.guards import batch_max
from jaxgreeks.assets.law import Dynamics
from jaxgreeks.clearing.equation import collect, held_only, slopes
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.clearing.linear import neumann
from jaxgreeks.clearing.solver import all_debt_paid, relax
from jaxgreeks.clearing.system import System

TAIL_RATIO = 4  # ordinary paths for each one shifted towards a rare default
_RARE_FROM = 2.5  # standard deviations to default
_FARTHEST = 8.5  # a probability of 1e-17
_MOST_TARGETS = 128
_STARTS = 3
_SEARCH_STEPS = 8


@record
class Shifts:
    """A mixture of shifted normals for importance sampling. The first ``count`` are in use."""

    points: Float[Array, "assets shifts"]
    count: Int[Array, ""]

    def apply(self, z: Block, turn: Array) -> Block:
        """Move each path by the shift whose turn it is."""
        return z + self.points[:, turn % jnp.maximum(self.count, 1).astype(turn.dtype)]

    def weight(self, z: Block) -> Float[Array, " paths"]:
        """The balance-heuristic weight of a path among ordinary and shifted ones: at most 1."""
        exponent = matmul(self.points.T, z) - jnp.sum(self.points**2, axis=0)[:, None] / 2
        used = jnp.arange(len(exponent))[:, None] < self.count
        density = jnp.sum(jnp.where(used, jnp.exp(exponent), 0), axis=0)
        return 1 / (1 + density / (TAIL_RATIO * jnp.maximum(self.count, 1)))


@record
class Pilot:
    """What the variance reduction needs to know in advance."""

    median_income: Float[Array, "firms 1"]
    solvent: Float[Array, "firms 1"]  # roughly the probability
    rare: Bool[Array, "firms 1"]
    shifts: Shifts


def _rough_values(system: System, external: Block) -> Block:
    start = all_debt_paid(system, external)
    if not system.held:
        return external
    return relax(system, system.forward.general(), external, start, 48, leeway=1e6)[0]


def median_scenario(system: System, dynamics: Dynamics) -> tuple[Array, Array]:
    """External assets and rough firm values when every asset ends at its median."""
    system, dynamics = jax.lax.stop_gradient((system, dynamics))
    external = system.external(dynamics.assets(jnp.zeros_like(dynamics.forward)))
    return external, _rough_values(system, external)


def _margin_and_gradient(
    system: System, dynamics: Dynamics, target: Block, x: Block
) -> tuple[Array, Block]:
    """Each target firm's value less its debt at ``x``, and the gradient of that in ``x``."""
    external, pull = jax.vjp(lambda x: system.external(dynamics.assets(x)), x)
    value = _rough_values(system, external)
    weight = target
    if system.held:
        slope = held_only(system, slopes(system, external, value))
        weight, _ = neumann(system.backward.general(), slope, True, target, jnp.array(1e-2), 8)
    return jnp.sum(target * (value - system.total_debt), axis=0), pull(weight)[0]


def _design_points(system: System, dynamics: Dynamics, firms: Array) -> tuple[Block, Array]:
    """The likeliest draws at which ``firms`` default, and their distances; infinite if not found.

    This is the Hasofer-Lind iteration of reliability analysis. It is local, so each firm gets three
    starts: the median, which finds a fall in its own assets; a crash of all assets; and a crash of
    only the other asset that matters most to it then.
    """
    assets, dtype = len(dynamics.forward), dynamics.forward.dtype
    firms = jnp.tile(firms, _STARTS)
    start = jnp.arange(len(firms)) // (len(firms) // _STARTS)
    target = (jnp.arange(system.firms)[:, None] == firms).astype(dtype)
    row = jnp.arange(assets)[:, None]
    crash = jnp.broadcast_to(jnp.array([0, -3, -6], dtype)[start], (assets, len(firms)))
    uncolour = jax.linear_transpose(dynamics.factor.colour, crash)

    def step(i: Array, state: tuple) -> tuple:
        x, _, _ = state
        margin, gradient = _margin_and_gradient(system, dynamics, target, x)
        (direction,) = uncolour(gradient)
        size = jnp.abs(direction).max(axis=0)
        size = jnp.where(size > 0, size, 1)
        length = jnp.maximum(jnp.linalg.norm(direction / size, axis=0), 1) * size
        distance = (margin - jnp.sum(gradient * x, axis=0)) / length
        z = -jnp.clip(distance, 0, _FARTHEST) * direction / length
        worst = jnp.argmax(jnp.where(row == firms, -1, gradient), axis=0)
        x = jnp.where((start == 2) & (i == 0), crash * (row == worst), dynamics.factor.colour(z))
        found = (jnp.abs(margin) < length) & (distance < _FARTHEST)
        return x, z, jnp.where(found, distance, jnp.inf)

    first = (crash, jnp.zeros_like(crash), jnp.zeros_like(crash[0]))
    return jax.lax.fori_loop(0, _SEARCH_STEPS, step, first)[1:]


def _find_shifts(system: System, dynamics: Dynamics, distance: Array) -> tuple[Shifts, Array]:
    """Shifts for the firms at a great stand-alone ``distance`` from default, and which are rare."""
    n, assets = system.firms, len(dynamics.forward)
    targets = min(n, _MOST_TARGETS, max(4, 2**18 // max(n, assets)))
    rare = distance > _RARE_FROM
    _, firms = jax.lax.top_k(jnp.where(rare, -jnp.minimum(distance, 1e6), -jnp.inf), targets)

    def search() -> tuple[Shifts, Array]:
        points, lengths = _design_points(system, dynamics, firms)
        # The network can make a default common that would be rare alone.
        still_rare = rare[firms] & (lengths.reshape(_STARTS, -1).min(axis=0) > _RARE_FROM)
        found = jnp.tile(still_rare, _STARTS) & jnp.isfinite(lengths)
        points = jnp.where(found, jnp.round(32 * points) / 32, 0)
        shifts = Shifts(points[:, jnp.argsort(~found)], jnp.sum(found, dtype=jnp.int32))
        return shifts, rare.at[firms].set(still_rare)

    nothing = Shifts(jnp.zeros((assets, _STARTS * targets), distance.dtype), jnp.int32(0))
    return jax.lax.cond(batch_max(jnp.any(rare)), search, lambda: (nothing, rare))


def run_pilot(system: System, dynamics: Dynamics) -> Pilot:
    """Find the median income of each firm, the firms that rarely default, and where they do."""
    zero = jnp.zeros_like(system.total_debt)
    nominal = collect(system.forward.kernels, zero, held_only(system, [zero, *system.debt]))
    external, value = median_scenario(system, dynamics)
    unit = jnp.where(system.total_debt > 0, system.total_debt, external) / 1024
    steps = jnp.round((value - external - nominal) / jnp.where(unit > 0, unit, 1))
    income = jnp.maximum(nominal + jax.lax.stop_gradient(steps) * unit, 0)

    system, dynamics = jax.lax.stop_gradient((system, dynamics))
    exposed = system.external(dynamics.forward * dynamics.deviation)
    deviation = exposed / jnp.where(external > 0, system.external(dynamics.forward), 1)
    strike = system.total_debt - (value - external)
    distance = jnp.where(strike > 0, jnp.log(external / strike) / deviation, jnp.inf)
    solvent = jnp.round(8 * ndtr(jnp.nan_to_num(distance))) / 8
    distance = jnp.where(system.total_debt > 0, distance, 0)  # no debt, no default to look for
    shifts, rare = _find_shifts(system, dynamics, distance[:, 0])
    return Pilot(income, solvent, rare[:, None] & (shifts.count > 0), shifts)
