"""Total Greeks of many networks and markets, as one ``jax.vmap`` batch on common draws."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import count_numbers
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions

_FEWEST = 8  # members; fewer would not repay the compilation of a batch

Axes = tuple[int | None, ...]
Options = dict[str, object]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chunk(
    structure: PyTreeDef,
    axes: Axes,
    settings: tuple[tuple[str, object], ...],
    leaves: list[ArrayLike],
    draws: Options,
) -> Greeks:
    options = cast(SamplingOptions, draws | dict(settings) | {"throw": False})

    def one(*leaves: ArrayLike) -> Greeks:
        network, market = jax.tree.unflatten(structure, leaves)
        return total_greeks(network, market, **options)

    return jax.vmap(one, axes)(*leaves)


def _chunk_size(request: Request, members: int) -> int:
    """As many members as the planner runs together, and at least a few.

    It is a power of two, so that batches of different lengths mostly share one program.
    """
    sampler = request.sampler
    replicates = REPLICATES if sampler.sobol else 0
    work = planner.Workload(sampler.rows, count_numbers(request.network), sampler.paths, replicates)
    together = planner.plan(work, planner.hardware(), members).members
    return max(_FEWEST, 1 << together.bit_length() - 1)


class GreeksBatch:
    """``batch[k]`` is ``total_greeks`` of pair ``k``, with its warnings and errors, on the host.

    Equal pairs run once. Pairs of one structure run together, in chunks; if they are few, each runs
    alone when it is asked for.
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
        alike: dict[tuple, dict[bytes, int]] = {}
        for k, pair in enumerate(pairs):
            leaves, structure = jax.tree.flatten(pair)
            members = alike.setdefault((structure, *map(np.shape, leaves)), {})
            self._first.append(
                members.setdefault(b"".join(np.asarray(x).tobytes() for x in leaves), k)
            )
        self._count = len(set(self._first))
        for (structure, *_), members in alike.items():
            if len(members) >= _FEWEST and options.get("target_error") is None:
                self._run_together(structure, list(members.values()))

    def _advance(self, done: int, paths: int) -> None:
        if self._progress is not None:
            self._progress(len(self._results) * paths + done, self._count * paths)

    def _request(self, k: int) -> Request:
        known = SamplingOptions.__optional_keys__
        sampling = {key: x for key, x in self._options.items() if key in known}
        return make_request(*self._pairs[k], cast(SamplingOptions, sampling))

    def _run_together(self, structure: PyTreeDef, members: list[int]) -> None:
        columns = list(zip(*(jax.tree.leaves(self._pairs[k]) for k in members), strict=True))
        axes = tuple(None if all(np.array_equal(x, xs[0]) for x in xs) else 0 for xs in columns)
        draws = {key: x for key, x in self._options.items() if key in ("key", "normals")}
        settings = tuple(
            (key, tuple(x) if isinstance(x, list) else x)
            for key, x in self._options.items()
            if key not in draws
        )
        size = _chunk_size(self._request(members[0]), len(members))
        for start in range(0, len(members), size):
            places = np.minimum(np.arange(start, start + size), len(members) - 1)
            leaves = [
                xs[0] if axis is None else np.stack([xs[i] for i in places])
                for xs, axis in zip(columns, axes, strict=True)
            ]
            found = jax.device_get(_chunk(structure, axes, settings, leaves, draws))
            for i, k in enumerate(members[start : start + size]):
                result = jax.tree.map(lambda x, i=i: x[i], found)
                if np.isfinite(result.system.delta):  # else it runs alone, to raise its error
                    self._results[k] = result
            self._advance(0, found.paths)

    def __getitem__(self, k: int) -> Greeks:
        k = self._first[k]
        if k in self._results:
            result = self._results[k]
            warn_if_unreliable(self._request(k), result.paths, result)
        else:
            result = total_greeks(*self._pairs[k], progress=self._advance, **self._options)
            self._results[k] = jax.device_get(result)
        return self._results[k]
