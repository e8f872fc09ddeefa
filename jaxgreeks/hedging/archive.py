"""Pytrees in NumPy ``.npz`` archives, without pickles.

Every archive has the fields ``format`` and ``version``. The arrays of a pytree are ``part/0``,
``part/1`` and so on, in pytree order. Random keys are stored as their data, and types that NumPy
lacks, such as bfloat16, as float32, which holds them exactly.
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
from jaxtyping import Array, PyTree

from jaxgreeks._base.files import replacing
from jaxgreeks._base.types import EitherArray

T = TypeVar("T")
File = str | os.PathLike[str]


def digest(words: object, inputs: PyTree, raw: bytes = b"") -> str:
    """A digest of ``repr(words)``, of ``raw``, and of the numbers in ``inputs`` in float32."""
    hashed = hashlib.sha256(repr(words).encode() + raw)
    for leaf in jax.tree.leaves(eqx.filter(inputs, eqx.is_array_like)):
        hashed.update(np.asarray(leaf, "<f4").tobytes())
    return hashed.hexdigest()


def _is_key(x: EitherArray) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _storable(x: EitherArray) -> np.ndarray:
    x = np.asarray(jax.random.key_data(x) if _is_key(x) else x)
    return x if x.dtype.type.__module__ == "numpy" else x.astype(np.float32)


def _restored(x: np.ndarray, like: EitherArray) -> Array:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(x), impl=jax.random.key_impl(like))
    raw = x.dtype.kind == "V"  # release 0.2.0 kept only the bytes of such types
    return jnp.asarray(x.view(like.dtype) if raw else x, like.dtype)


def numbered(part: str, tree: PyTree) -> dict[str, np.ndarray]:
    """The arrays of ``tree`` under their names in an archive."""
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_array))
    return {f"{part}/{i}": _storable(array) for i, array in enumerate(arrays)}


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
    if [x.shape for x in stored] != [_storable(x).shape for x in leaves]:
        raise ValueError(f"the {part} saved in {path} has other shapes than the one given")
    filled = list(map(_restored, stored, leaves))
    return eqx.combine(jax.tree.unflatten(structure, filled), rest)
