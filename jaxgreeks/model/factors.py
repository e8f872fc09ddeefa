"""Correlation through a few common factors."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, is_traced, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of


class Factors(eqx.Module):
    """A correlation of ``loadings @ loadings.T`` off the diagonal, for a :class:`Market`.

    Time and memory are linear in the number of assets.

    Args:
        loadings: Each asset's correlation with each of some independent factors, such as sectors
            and countries, ``[assets, factors]``. The squares in a row sum to at most 1.
    """

    loadings: Float[Array, "assets factors"]
    _labels: tuple[str, ...] | None = eqx.field(static=True, init=False, repr=False)

    def __init__(self, loadings: Numbers) -> None:
        self._labels = labels_of(loadings, -2)
        loadings = as_floats(loadings, "loadings")
        if loadings.ndim != 2 or loadings.size == 0:
            raise ValueError(f"loadings must have shape [assets, factors], not {loadings.shape}")
        if not is_traced(loadings):
            label = validation.named_asset_label(self._labels)
            validation.check_range(loadings.T, "a loading", label, -np.inf)
            explained = np.sum(loadings**2, axis=1)
            for i in np.flatnonzero(explained > 1 + validation.correlation_tolerance()).tolist():
                raise ValueError(
                    f"the squares of the loadings of {label(i)} sum to {explained[i]:.6g}; factors "
                    "cannot explain more than all of its variance, so the most is 1"
                )
        self.loadings = to_device(loadings)
