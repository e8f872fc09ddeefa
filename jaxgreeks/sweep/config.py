"""What a sweep runs: a grid of network and market parameters, and the size of each ensemble."""

import codecs
import inspect
import itertools
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from jaxgreeks.networks import generators

CONFIG_VERSION = 1
GENERATORS: dict[str, Callable[..., Any]] = {
    name: getattr(generators, name)
    for name in ("core_periphery", "erdos_renyi", "ring", "scale_free", "star", "symmetric")
}
BALANCE_SHEET = {
    "debt": 1.0,
    "equity_weight": 0.0,
    "recovery_external": 1.0,
    "recovery_interbank": 1.0,
}
_REQUIRED = inspect.Parameter.empty
MARKET = {
    "spot": _REQUIRED,
    "volatility": _REQUIRED,
    "rate": 0.0,
    "maturity": 1.0,
    "correlation": 0.0,
}
JUMPS = {
    kind: dict.fromkeys((f"{kind}_intensity", f"{kind}_mean", f"{kind}_deviation"), _REQUIRED)
    for kind in ("jump", "crash")
}

Cell = dict[str, Any]
"""One point of the grid: a value for every parameter."""


@dataclass(frozen=True, kw_only=True)
class Config:
    """A grid of parameters. Every parameter that is given as a list is an axis of the grid.

    Once made, ``network`` and ``market`` hold a list for every parameter, defaults included.

    Attributes:
        network: ``generator``, the name of a function of :mod:`jaxgreeks.networks` that draws the
            debt holdings, and its arguments; optionally ``debt``, ``recovery_external``,
            ``recovery_interbank``, and ``equity_weight`` for a second draw as equity holdings.
        market: The arguments of :class:`jaxgreeks.Market`, each the same for all assets. Jumps
            are ``jump_intensity``, ``jump_mean`` and ``jump_deviation``, and a common crash is
            ``crash_intensity``, ``crash_mean`` and ``crash_deviation``.
        networks: The number of networks in each cell.
        paths: The number of paths for each network.
        seed: With a cell's parameters, it decides that cell's random numbers.
        sampling: As for :func:`jaxgreeks.price`. The scatter between networks usually outweighs
            that between paths, so the default is the cheaper ``"plain"``.
    """

    network: Mapping[str, Any]
    market: Mapping[str, Any]
    networks: int = 100
    paths: int = 700
    seed: int = 0
    sampling: str = "plain"

    def __post_init__(self) -> None:
        for name, least in (("networks", 2), ("paths", 2), ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
                raise ValueError(
                    f"{name} is {value!r}; it must be a whole number of at least {least}"
                )
            object.__setattr__(self, name, int(value))
        if self.sampling not in ("plain", "sobol"):
            raise ValueError(f"sampling must be 'plain' or 'sobol', not {self.sampling!r}")
        for name in ("network", "market"):
            if not isinstance(getattr(self, name), Mapping):
                raise ValueError(f"{name} must be a table of parameters")
        object.__setattr__(self, "network", _network_axes(self.network))
        object.__setattr__(self, "market", _market_axes(self.market))

    def cells(self) -> list[Cell]:
        """Every combination of the parameters, in the order of the table's rows."""
        axes = {**self.network, **self.market}
        return [dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())]


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read a TOML file with the arguments of :class:`Config` and, optionally, ``version = 1``."""
    try:
        with open(path, "rb") as file:
            content = file.read()
        marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(content.decode("utf-16" if marked else "utf-8-sig"))
        if (version := table.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
            raise ValueError(f"version is {version!r}; this release reads {CONFIG_VERSION}")
        _refuse_unknown("the top level", table, [field.name for field in fields(Config)])
        return Config(network=table.pop("network", {}), market=table.pop("market", {}), **table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def generator_parameters(name: str) -> dict[str, inspect.Parameter]:
    """The arguments of a generator that a sweep can set."""
    parameters = inspect.signature(GENERATORS[name]).parameters
    return {key: value for key, value in parameters.items() if key not in ("seed", "sparse")}


def _network_axes(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    names = _axis("generator", given.get("generator", "erdos_renyi"), str)
    if len(names) > 1 or names[0] not in GENERATORS:
        raise ValueError(
            f"generator is {given['generator']!r}; it must be one of {', '.join(GENERATORS)}"
        )
    own = generator_parameters(names[0])
    defaults = {"generator": names[0]} | {key: p.default for key, p in own.items()} | BALANCE_SHEET
    return _axes("network", given, defaults, [key for key, p in own.items() if p.annotation is int])


def _market_axes(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Jumps are settings only if given: a cell's seed and stored name come from its settings."""
    _refuse_unknown("market", given, [*MARKET, *itertools.chain(*JUMPS.values())])
    used = [settings for settings in JUMPS.values() if settings.keys() & given.keys()]
    return _axes("market", given, MARKET | {key: x for kind in used for key, x in kind.items()})


def _axes(
    section: str, given: Mapping[str, Any], defaults: Mapping[str, Any], whole: Iterable[str] = ()
) -> dict[str, list[Any]]:
    _refuse_unknown(section, given, list(defaults))
    axes = {}
    for name, default in defaults.items():
        if name not in given and default is _REQUIRED:
            raise ValueError(f"{section} needs a value for {name}")
        kind = str if isinstance(default, str) else int if name in whole else float
        axes[name] = _axis(name, given.get(name, default), kind)
    return axes


def _axis(name: str, given: object, kind: type) -> list[Any]:
    """The values in one type, so that ``3`` and ``3.0`` are the same cell."""
    given = given.tolist() if hasattr(given, "tolist") else given
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    accepted, noun = {
        str: (str, "name"),
        int: (Integral, "whole number"),
        float: (Real, "number"),
    }[kind]
    if not values or any(isinstance(x, bool) or not isinstance(x, accepted) for x in values):
        raise ValueError(f"{name} is {given!r}; it must be a {noun} or a list of them")
    if len(set(values)) < len(values):
        raise ValueError(f"{name} lists a value twice: {given!r}")
    return [kind(x) for x in values]


def _refuse_unknown(section: str, given: Iterable[str], known: list[str]) -> None:
    for name in given:
        if name not in known:
            raise ValueError(f"{section} has no setting {name!r}; it takes {', '.join(known)}")
