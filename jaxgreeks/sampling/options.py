"""Read the sampling arguments that all Monte Carlo functions share."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import Literal, TypedDict, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import STATIC, as_floats, float_type, is_symbolic, record
from jaxgreeks._base.devices import Devices
from jaxgreeks._base.memory import device_memory
from jaxgreeks._base.types import Numbers
from jaxgreeks.sampling.draws import REPLICATES, Draws, GivenDraws, PlainDraws, sobol_draws

DEFAULT_PATHS = 4096
_MOST_PATHS = 2**30
_ALWAYS_FITS = 1e8  # bytes
_TAIL_RATIO = 4  # ordinary paths for each tail path
_CHEAP = 32  # up to this many rows, paths cost little, and tail paths are as many as the others


class SamplingOptions(TypedDict, total=False):
    """The keyword arguments that choose the paths. :func:`jaxgreeks.price` describes them."""

    key: Array | None
    paths: int | None
    normals: Numbers | None
    sampling: Literal["sobol", "plain"] | None
    devices: Sequence[jax.Device] | None
    throw: bool


@record
class Sampler:
    """Checked sampling options.

    Attributes:
        paths: Rounded up to whole Sobol replicates.
        dimensions: The number of normals on a path.
        rows: The height of a block, which sets the cost of a path.
    """

    key: Array | None
    normals: Array | None
    paths: int = field(metadata=STATIC)
    sobol: bool = field(metadata=STATIC)
    dimensions: int = field(metadata=STATIC)
    rows: int = field(metadata=STATIC)
    devices: Devices = field(metadata=STATIC)
    throw: bool = field(metadata=STATIC)

    @property
    def tail_ratio(self) -> int:
        """The number of ordinary paths for each tail path."""
        return 1 if self.rows <= _CHEAP else _TAIL_RATIO

    def whole(self, paths: int) -> int:
        """Round ``paths`` up so that every replicate has a whole number of tail paths."""
        step = REPLICATES * _TAIL_RATIO if self.sobol else 1
        return -(-paths // step) * step

    def draws(self, most_paths: int, tail_ratio: int) -> Draws:
        """The source of up to ``most_paths`` paths."""
        if self.key is None:
            assert self.normals is not None
            return GivenDraws(self.normals)
        if not self.sobol:
            return PlainDraws(self.key, self.dimensions)
        return sobol_draws(self.key, self.dimensions, most_paths, tail_ratio)

    def check_memory(self, numbers: float, request: str, alternative: str) -> None:
        """Refuse a request that needs more than the device's memory."""
        needed = numbers * float_type().itemsize
        if needed < _ALWAYS_FITS:
            return
        devices = self.devices or jax.local_devices()
        available = device_memory(
            next(d for d in devices if d.process_index == jax.process_index())
        )
        if needed > available:
            raise ValueError(
                f"{request} would need about {needed / 1e9:,.1f} GB of memory, and "
                f"{available / 1e9:,.1f} GB may be used. {alternative}"
            )


def whole_number(value: object, argument: str) -> int:
    """A count of paths, which must be known before compilation."""
    try:
        number = operator.index(cast(int, value))
    except TypeError:
        raise ValueError(f"{argument} must be a Python integer, not {value!r}") from None
    if isinstance(value, bool) or not 1 <= number <= _MOST_PATHS:
        raise ValueError(f"{argument} is {value}; it must be between 1 and {_MOST_PATHS:,}")
    return number


def _check_key(key: object) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == jnp.uint32 and shape == (2,))):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0)")


def refuse_unknown(options: Mapping[str, object]) -> None:
    """Raise for a keyword that is no sampling argument."""
    for name in options.keys() - SamplingOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {name!r}")


def make_sampler(dimensions: int, rows: int, options: SamplingOptions) -> Sampler:
    """Check the sampling arguments of a call whose paths need ``dimensions`` normals."""
    refuse_unknown(options)
    key, paths, normals = options.get("key"), options.get("paths"), options.get("normals")
    sampling, chosen = options.get("sampling"), options.get("devices")
    devices, throw = None if chosen is None else tuple(chosen), bool(options.get("throw", True))
    if devices == ():
        raise ValueError("devices is empty; give at least one, or None for all")
    if sampling not in (None, "sobol", "plain"):
        raise ValueError(f"sampling must be 'sobol' or 'plain', not {sampling!r}")

    if normals is not None:
        if key is not None or paths is not None or sampling == "sobol":
            raise ValueError("normals replaces key and paths, with plain sampling; give only one")
        if isinstance(normals, jax.Array) and jnp.issubdtype(normals.dtype, jnp.floating):
            given = normals
        else:
            given = as_floats(normals, "normals")
        if any(map(is_symbolic, given.shape)):
            raise ValueError(
                f"normals has the symbolic shape {given.shape}, but the number of paths must be "
                "known to plan a run; only the size of a batch may be symbolic"
            )
        if given.ndim != 2 or given.shape[1] != dimensions or not len(given):
            raise ValueError(f"normals must have shape [paths, {dimensions}], not {given.shape}")
        return Sampler(None, given, len(given), False, dimensions, rows, devices, throw)

    if key is None:
        raise ValueError("give a key, such as jax.random.key(0), or your own normals")
    _check_key(key)
    paths = DEFAULT_PATHS if paths is None else whole_number(paths, "paths")
    sampler = Sampler(key, None, paths, sampling != "plain", dimensions, rows, devices, throw)
    return replace(sampler, paths=sampler.whole(paths))
