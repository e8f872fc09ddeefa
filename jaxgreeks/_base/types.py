"""The types of what users pass."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax.typing import ArrayLike


class HasArray(Protocol):
    """What NumPy can convert, such as a pandas Series or DataFrame, whose labels then count."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = ArrayLike | HasArray | Sequence["Numbers"]
"""A number, an array, a list or a labelled table. The function that takes it checks its shape."""

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the steps done and the steps planned."""
