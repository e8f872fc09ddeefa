"""The types of what users pass."""

import datetime
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike


class HasArray(Protocol):
    """What NumPy can convert, such as a pandas Series or DataFrame, whose labels then count."""

    def __array__(self) -> np.ndarray: ...


class ScipySparse(Protocol):
    """A sparse array or matrix of SciPy, which is slow to import for the sake of a type."""

    def tocoo(self) -> object: ...


Numbers: TypeAlias = ArrayLike | HasArray | Sequence["Numbers"]
"""A number, an array, a list or a labelled table. The function that takes it checks its shape."""

EitherArray: TypeAlias = np.ndarray | jax.Array
"""An array on the host, where it can be checked, or on a device, where it may be traced."""

Day: TypeAlias = str | datetime.date | np.datetime64
Dates: TypeAlias = Sequence[Day] | HasArray

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the steps done and the steps planned."""
