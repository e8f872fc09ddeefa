"""Read the sampling arguments that all Monte Carlo functions share, and size their blocks."""

import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import as_floats, float_type
from jaxgreeks.estimators.importance import TAIL_RATIO
from jaxgreeks.sampling.draws import REPLICATES, Draws, GivenDraws, PlainDraws, Plan, SobolDraws
from jaxgreeks.sampling.sobol import direction_numbers

DEFAULT_PATHS = 4096
_MOST_PATHS = 2**30


class SamplingOptions(TypedDict, total=False):
    """The keyword arguments that choose the paths. :func:`jaxgreeks.price` describes them."""

    key: Array | None
    paths: int | None
    normals: Any
    sampling: Literal["sobol", "plain"] | None
    devices: Sequence[Any] | None


@dataclass(frozen=True)
class Sampler:
    """Checked sampling options. ``paths`` is rounded up to whole Sobol replicates."""

    key: Array | None
    normals: Any
    paths: int
    sobol: bool
    assets: int
    devices: tuple[Any, ...]

    @property
    def unit(self) -> int:
        """The paths for each step of a span."""
        return REPLICATES if self.sobol else 1

    def whole(self, paths: int) -> int:
        """Round ``paths`` up so that every replicate has a whole number of tail paths."""
        step = REPLICATES * TAIL_RATIO if self.sobol else 1
        return -(-paths // step) * step

    def draws(self, most_paths: int) -> Draws:
        """The source of up to ``most_paths`` paths."""
        if self.key is None:
            return GivenDraws(self.normals)
        if not self.sobol:
            return PlainDraws(self.key, self.assets)
        bits = (most_paths // REPLICATES - 1).bit_length()
        return SobolDraws(self.key, direction_numbers(self.assets, bits))  # type: ignore[arg-type]

    def plan(self, paths: int, width: int) -> Plan:
        """Cut ``paths`` into blocks of about ``width``."""
        count = len(self.devices)
        if not self.sobol:
            share = -(-paths // count)
            steps = -(-share // width)
            # Even blocks, in whole vectors, leave the least padding.
            even = -(-share // (16 * steps)) * 16
            return Plan(min(width, share, even), 1, steps, 0, self.devices)
        groups, length = -(-REPLICATES // count), paths // REPLICATES
        points = max(1, min(width // groups, length // TAIL_RATIO))
        tail_steps = -(-length // (TAIL_RATIO * points))
        return Plan(groups, points, -(-length // points), tail_steps, self.devices)

    def block_width(self, firms: int, numbers_per_path: int) -> int:
        """Paths in a block: few enough for a CPU's cache, or enough to fill an accelerator."""
        size = max(firms, self.assets)
        if self.devices[0].platform != "cpu":
            width = min(2**22 // size, 2**26 // max(numbers_per_path, 1))
        else:
            # Sobol points and matrices bring work that does not grow with the width of a block.
            wide = self.sobol or numbers_per_path > size
            cached = max(2**12 // size, 256 if wide else 64 if size <= 64 else 128)
            width = min(cached, 2**18 // size, 2**21 // max(numbers_per_path, 1))
            width = max(width, 1 if numbers_per_path > 64 * size else 16)
        return 1 << max(width.bit_length() - 1, 0)

    def check_memory(self, numbers: float, request: str, alternative: str) -> None:
        """Refuse a request that needs more than the device's memory."""
        needed, available = numbers * float_type().itemsize, _memory(self.devices[0])
        if needed > available:
            raise ValueError(
                f"{request} would need about {needed / 1e9:,.0f} GB of memory, and the device has "
                f"{available / 1e9:,.0f} GB. {alternative}"
            )


def _memory(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say
        return 64e9


def whole_number(value: Any, argument: str) -> int:
    """A count of paths, which must be known before compilation."""
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{argument} must be a Python integer, not {value!r}") from None
    if isinstance(value, bool) or not 1 <= number <= _MOST_PATHS:
        raise ValueError(f"{argument} is {value}; it must be between 1 and {_MOST_PATHS:,}")
    return number


def _check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == jnp.uint32 and shape == (2,))):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0)")


def make_sampler(assets: int, options: SamplingOptions) -> Sampler:
    """Check the sampling arguments of a call on a network with ``assets`` external assets."""
    for name in options.keys() - SamplingOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")
    key, paths, normals = options.get("key"), options.get("paths"), options.get("normals")
    sampling, chosen = options.get("sampling"), options.get("devices")
    devices = tuple(jax.local_devices() if chosen is None else chosen)
    if not devices:
        raise ValueError("devices is empty; give at least one, or None for all")
    if sampling not in (None, "sobol", "plain"):
        raise ValueError(f"sampling must be 'sobol' or 'plain', not {sampling!r}")

    if normals is not None:
        if key is not None or paths is not None or sampling == "sobol":
            raise ValueError("normals replaces key and paths, with plain sampling; give only one")
        if not (isinstance(normals, jax.Array) and jnp.issubdtype(normals.dtype, jnp.floating)):
            normals = as_floats(normals, "normals")
        if normals.ndim != 2 or normals.shape[1] != assets or not len(normals):
            raise ValueError(f"normals must have shape [paths, {assets}], not {normals.shape}")
        return Sampler(None, normals, len(normals), False, assets, devices)

    if key is None:
        raise ValueError("give a key, such as jax.random.key(0), or your own normals")
    _check_key(key)
    paths = DEFAULT_PATHS if paths is None else whole_number(paths, "paths")
    sampler = Sampler(key, None, paths, sampling != "plain", assets, devices)
    return Sampler(key, None, sampler.whole(paths), sampler.sobol, assets, devices)
