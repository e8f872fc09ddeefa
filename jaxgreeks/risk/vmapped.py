"""Total Greeks of many networks and markets, as one ``jax.vmap`` batch on common draws."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import make_request
from jaxgreeks.sampling.options import SamplingOptions

CHUNK = 8  # members in one call; one width, so that any number of them shares one program


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chunk(structure: Any, axes: Any, settings: Any, leaves: Any, draws: Any) -> Greeks:
    options: Any = draws | dict(settings) | {"throw": False}

    def one(*leaves: Any) -> Greeks:
        network, market = jax.tree.unflatten(structure, leaves)
        return total_greeks(network, market, **options)

    return jax.vmap(one, axes)(*leaves)


class GreeksBatch:
    """``batch[k]`` is ``total_greeks`` of pair ``k``, with its warnings and errors, on the host.

    Equal pairs run once. Pairs of one structure run together if they fill a chunk; fewer would not
    repay its compilation, and run alone when they are asked for.
    """

    def __init__(
        self,
        pairs: Sequence[tuple[Network, Market]],
        progress: Callable[[int, int], None] | None = None,
        **options: Any,
    ) -> None:
        self._pairs, self._options, self._progress = pairs, options, progress
        self._results: dict[int, Greeks] = {}
        self._first: list[int] = []
        alike: dict[Any, dict[bytes, int]] = {}
        for k, pair in enumerate(pairs):
            leaves, structure = jax.tree.flatten(pair)
            members = alike.setdefault((structure, *map(np.shape, leaves)), {})
            self._first.append(
                members.setdefault(b"".join(np.asarray(x).tobytes() for x in leaves), k)
            )
        self._count = len(set(self._first))
        for (structure, *_), members in alike.items():
            if len(members) >= CHUNK and options.get("target_error") is None:
                self._run_together(structure, list(members.values()))

    def _advance(self, done: int, paths: int) -> None:
        if self._progress is not None:
            self._progress(len(self._results) * paths + done, self._count * paths)

    def _run_together(self, structure: Any, members: list[int]) -> None:
        columns = list(zip(*(jax.tree.leaves(self._pairs[k]) for k in members), strict=True))
        axes = tuple(None if all(np.array_equal(x, xs[0]) for x in xs) else 0 for xs in columns)
        draws = {key: x for key, x in self._options.items() if key in ("key", "normals")}
        settings = tuple(
            (key, tuple(x) if isinstance(x, list) else x)
            for key, x in self._options.items()
            if key not in draws
        )
        for start in range(0, len(members), CHUNK):
            places = np.minimum(np.arange(start, start + CHUNK), len(members) - 1)
            leaves = [
                xs[0] if axis is None else np.stack([xs[i] for i in places])
                for xs, axis in zip(columns, axes, strict=True)
            ]
            found = jax.device_get(_chunk(structure, axes, settings, leaves, draws))
            for i, k in enumerate(members[start : start + CHUNK]):
                result = jax.tree.map(lambda x, i=i: x[i], found)
                if np.isfinite(result.system.delta):  # else it runs alone, to raise its error
                    self._results[k] = result
            self._advance(0, found.paths)

    def __getitem__(self, k: int) -> Greeks:
        k = self._first[k]
        if k in self._results:
            result, known = self._results[k], SamplingOptions.__optional_keys__
            sampling: Any = {key: x for key, x in self._options.items() if key in known}
            warn_if_unreliable(make_request(*self._pairs[k], sampling), result.paths, result)
        else:
            result = total_greeks(*self._pairs[k], progress=self._advance, **self._options)
            self._results[k] = jax.device_get(result)
        return self._results[k]
