"""The file in which training is saved.

Version 1 is an :mod:`archive` with ``settings`` (a digest of the task), ``losses``, and the pytrees
``policy`` and ``optimiser``. Learned prices inside a policy are left out.
"""

from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxgreeks.hedging import archive
from jaxgreeks.hedging.archive import File
from jaxgreeks.hedging.books import book_labels
from jaxgreeks.hedging.descent import Descent
from jaxgreeks.hedging.learned_prices import join_pricers, split_pricers
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import RiskMeasure
from jaxgreeks.hedging.trajectories import Given
from jaxgreeks.model.market import jump_kinds

T = TypeVar("T")

_FORMAT, _VERSION = "jaxgreeks-training", 1


def describe(
    problem: Problem, risk: RiskMeasure, key: Array, paths: int, learned: bool, own: Given | None
) -> str:
    """A digest of the user's inputs. It leaves out computed prices, whose last digits may vary."""
    network, market = problem.network, problem.market
    inputs = (
        network,
        market,
        problem.portfolio,
        problem.cost,
        problem.drift,
        risk,
        problem._timeline,
        own,
    )
    kind = getattr(risk, "__name__", type(risk).__name__)
    words: tuple = (kind, book_labels(problem.instruments), problem.steps, int(paths))
    if learned:
        words += ("learned prices",)
    if callable(problem.cost):
        words += (getattr(problem.cost, "__name__", type(problem.cost).__name__),)
    words += () if problem._timeline is None else (problem._timeline.in_words(),)
    words += tuple(kind.common for kind in jump_kinds(market))
    return archive.digest(words, inputs, np.asarray(jax.random.key_data(key)).tobytes())


def save(path: File, state: Descent, settings: str) -> None:
    """Write ``state`` so that the file is always whole."""
    content: dict[str, Any] = {"settings": settings, "losses": state.losses}
    content |= archive.numbered("policy", state.trained)
    content |= archive.numbered("optimiser", state.optimiser_state)
    archive.write(Path(path), _FORMAT, _VERSION, content)


def _read(path: File) -> dict[str, np.ndarray]:
    return archive.read(path, _FORMAT, _VERSION, "training file")


def resume(path: File, start: Descent, settings: str) -> Descent:
    """The state saved at ``path``, or ``start`` if there is no such file."""
    if not Path(path).exists():
        if not Path(path).parent.is_dir():
            raise ValueError(f"the folder of the checkpoint {path} does not exist")
        return start
    content = _read(path)
    if str(content["settings"]) != settings:
        raise ValueError(
            f"{path} was trained with another problem, risk measure, key, number of paths or "
            "source of prices; choose a new file, and start from load_policy to reuse its policy"
        )
    policy = archive.fill(start.trained, content, "policy", path)
    state = archive.fill(start.optimiser_state, content, "optimiser", path)
    return Descent(policy, state, content["losses"])


def load_policy(path: File, like: T) -> T:
    """The policy saved by :func:`train`; ``like`` is an untrained one of the same build."""
    trained, frozen = split_pricers(like)
    return join_pricers(archive.fill(trained, _read(path), "policy", path), frozen)
