"""Pytrees in NumPy ``.npz`` archives, without pickles.

Every archive has the fields ``format`` and ``version``. The arrays of a pytree are ``part/0``,
``part/1`` and so on, in pytree order.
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

T = TypeVar("T")
File = str | os.PathLike[str]


def digest(words: Any, inputs: Any, raw: bytes = b"") -> str:
    """A digest of ``repr(words)``, of ``raw``, and of the numbers in ``inputs`` in float32."""
    hashed = hashlib.sha256(repr(words).encode() + raw)
    for leaf in jax.tree.leaves(eqx.filter(inputs, eqx.is_array_like)):
        hashed.update(np.asarray(leaf, "<f4").tobytes())
    return hashed.hexdigest()


def numbered(part: str, tree: Any) -> dict[str, Array]:
    """The arrays of ``tree`` under their names in an archive."""
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_array))
    return {f"{part}/{i}": array for i, array in enumerate(arrays)}


def write(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write an archive so that the file is always whole."""
    if not path.parent.is_dir():
        raise ValueError(f"the folder of {path} does not exist")
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, format=kind, version=version, **content)


def read(path: File, kind: str, version: int, title: str) -> dict[str, np.ndarray]:
    """The content of an archive of the format ``kind``, up to ``version``."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            content = dict(archive)
    except (ValueError, EOFError, TypeError, zipfile.BadZipFile):
        content = {}
    if str(content.get("format")) != kind:
        raise ValueError(f"{path} is not a jaxgreeks {title}, or it is damaged")
    if content["version"] > version:
        raise ValueError(f"{path} has format version {content['version']}; upgrade jaxgreeks")
    return content


def fill(like: T, content: dict[str, np.ndarray], part: str, path: File) -> T:
    """``like``, with the arrays stored as ``part``."""
    arrays, rest = eqx.partition(like, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    count = sum(name.startswith(f"{part}/") for name in content)
    stored = [content[f"{part}/{i}"] for i in range(count)]
    if [x.shape for x in stored] != [x.shape for x in leaves]:
        raise ValueError(f"the {part} saved in {path} has other shapes than the one given")
    filled = [jnp.asarray(x, leaf.dtype) for x, leaf in zip(stored, leaves, strict=True)]
    return eqx.combine(jax.tree.unflatten(structure, filled), rest)
