"""The file in which training is saved.

Version 1 is a NumPy ``.npz`` archive without pickles: ``format``, ``version``, ``settings`` (a
digest of the task), ``losses``, and the arrays ``policy/0``, ... and ``optimiser/0``, ... in pytree
order.
"""

import hashlib
import os
import zipfile
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base.files import replacing
from jaxgreeks.hedging.descent import Descent
from jaxgreeks.hedging.problem import Problem

T = TypeVar("T")
File = str | os.PathLike[str]

_FORMAT, _VERSION = "jaxgreeks-training", 1


def _arrays(tree: Any) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def describe(problem: Problem, risk: Any, key: Array, paths: int) -> str:
    """A digest of the user's inputs. It leaves out computed prices, whose last digits may vary."""
    network, market = problem.network, problem.market
    inputs = (network, market, problem.portfolio, problem.cost, problem.drift, risk)
    kind = getattr(risk, "__name__", type(risk).__name__)
    labels = getattr(problem.instruments, "labels", None)
    digest = hashlib.sha256(repr((kind, labels, problem.steps, int(paths))).encode())
    digest.update(np.asarray(jax.random.key_data(key)).tobytes())
    for leaf in jax.tree.leaves(eqx.filter(inputs, eqx.is_array_like)):
        digest.update(np.asarray(leaf, "<f4").tobytes())
    return digest.hexdigest()


def save(path: File, state: Descent, settings: str) -> None:
    """Write ``state`` so that the file is always whole."""
    content: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "settings": settings}
    for part, tree in (("policy", state.trained), ("optimiser", state.optimiser_state)):
        content |= {f"{part}/{i}": array for i, array in enumerate(_arrays(tree))}
    with replacing(Path(path)) as draft, draft.open("wb") as file:
        np.savez(file, losses=state.losses, **content)


def _read(path: File) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            content = dict(archive)
    except (ValueError, EOFError, TypeError, zipfile.BadZipFile):
        content = {}
    if str(content.get("format")) != _FORMAT:
        raise ValueError(f"{path} is not a jaxgreeks training file, or it is damaged")
    if content["version"] > _VERSION:
        raise ValueError(f"{path} has format version {content['version']}; upgrade jaxgreeks")
    return content


def _fill(like: T, content: dict[str, np.ndarray], part: str, path: File) -> T:
    arrays, rest = eqx.partition(like, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    count = sum(name.startswith(f"{part}/") for name in content)
    stored = [content[f"{part}/{i}"] for i in range(count)]
    if [x.shape for x in stored] != [x.shape for x in leaves]:
        raise ValueError(f"the {part} saved in {path} has other shapes than the one given")
    filled = [jnp.asarray(x, leaf.dtype) for x, leaf in zip(stored, leaves, strict=True)]
    return eqx.combine(jax.tree.unflatten(structure, filled), rest)


def resume(path: File, start: Descent, settings: str) -> Descent:
    """The state saved at ``path``, or ``start`` if there is no such file."""
    if not Path(path).exists():
        if not Path(path).parent.is_dir():
            raise ValueError(f"the folder of the checkpoint {path} does not exist")
        return start
    content = _read(path)
    if str(content["settings"]) != settings:
        raise ValueError(
            f"{path} was trained with another problem, risk measure, key or number of paths; "
            "choose a new file, and start from load_policy to reuse its policy"
        )
    policy = _fill(start.trained, content, "policy", path)
    state = _fill(start.optimiser_state, content, "optimiser", path)
    return Descent(policy, state, content["losses"])


def load_policy(path: File, like: T) -> T:
    """The policy saved by :func:`train`; ``like`` is an untrained one of the same build."""
    return _fill(like, _read(path), "policy", path)
