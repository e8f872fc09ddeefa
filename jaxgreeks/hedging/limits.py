"""Limits on positions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgreeks._base.types import Numbers
from jaxgreeks.hedging.books import book_labels
from jaxgreeks.hedging.dynamic import Policy, State, answer, decide, memory_of
from jaxgreeks.hedging.problem import Problem, per_instrument
from jaxgreeks.model.validation import instrument_label

_LEAK = 0.01


def read_limits(problem: Problem, lower: Numbers, upper: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Check the least and the greatest position, and give one of each for each instrument."""
    lower = per_instrument(lower, "lower", problem, -np.inf, allow=np.isinf)
    upper = per_instrument(upper, "upper", problem, -np.inf, allow=np.isinf)
    label = instrument_label(book_labels(problem.instruments))
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"the limits of {label(int(i))} are infeasible: no position lies between "
            f"lower {lower[i]:g} and upper {upper[i]:g}"
        )
    return lower, upper


class PositionLimits(eqx.Module):
    """Keep another policy's holdings between ``lower`` and ``upper``, which are never trained.

    Args:
        problem: The hedging task.
        policy: Any policy; :func:`train` fits it within the limits.
        lower: The least position: one number, or one for each instrument.
        upper: The greatest position.
    """

    policy: Policy
    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self, problem: Problem, policy: Policy, *, lower: Numbers = -np.inf, upper: Numbers = np.inf
    ) -> None:
        self.policy = policy
        self.lower, self.upper = (tuple(x.tolist()) for x in read_limits(problem, lower, upper))

    @property
    def initial_memory(self) -> PyTree:
        """That of the policy within."""
        return memory_of(self.policy)

    def __call__(self, problem: Problem, state: State) -> PyTree:
        wanted, memory = decide(self.policy, problem, state)
        return answer(self._clip(wanted), memory)

    def _clip(self, wanted: Array) -> Array:
        if wanted.shape != (len(self.lower),):
            raise ValueError(
                f"the policy gave shape {wanted.shape}, but there are {len(self.lower)} limits"
            )
        return jnp.clip(wanted, *(jnp.asarray(x, wanted.dtype) for x in (self.lower, self.upper)))


class _Leaky(eqx.Module):
    """The same holdings, with a small slope beyond the limits."""

    limits: PositionLimits

    @property
    def initial_memory(self) -> PyTree:
        return self.limits.initial_memory

    def __call__(self, problem: Problem, state: State) -> PyTree:
        wanted, memory = decide(with_leaky_limits(self.limits.policy), problem, state)
        held = self.limits._clip(wanted)
        beyond = wanted - held
        return answer(held + _LEAK * (beyond - jax.lax.stop_gradient(beyond)), memory)


def with_leaky_limits(policy: Policy) -> Policy:
    """``policy`` for training: one that starts beyond a limit would get no gradient back."""

    def is_limits(node: object) -> bool:
        return type(node) is PositionLimits

    return jax.tree.map(lambda x: _Leaky(x) if is_limits(x) else x, policy, is_leaf=is_limits)
