"""How results print: each number beside its standard error, and large arrays abbreviated."""

import dataclasses
import textwrap
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_MOST_NUMBERS = 36  # a larger array shows only its corners
_MOST_MEMBERS = 2  # of a tuple of results, such as an ensemble
_LINE = 96


class Printed(eqx.Module):
    """The base of every result. Its ``repr`` shows numbers where Equinox would show shapes."""

    def _errors(self) -> object:
        """The standard errors of the fields, as attributes or keys of the same names."""
        return getattr(self, "stderr", None)

    def __repr__(self) -> str:
        return _module(self, None)


def _numbers(value: object) -> np.ndarray | None:
    """``value`` on the host, or ``None`` if it has no numbers that can be read."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array):
        if value.is_deleted() or not value.is_fully_addressable:
            return None
    elif not isinstance(value, np.ndarray | np.generic | float):
        return None
    dtype = getattr(value, "dtype", np.dtype(float))
    if dtype == np.bool_ or jnp.issubdtype(dtype, jnp.number):
        return np.asarray(value)
    return None


def _array(values: np.ndarray, errors: np.ndarray | None) -> str:
    """Errors are left out if all are zero, as for a closed form."""
    if errors is not None and (errors.shape != values.shape or not errors.any()):
        errors = None

    def cell(place: int) -> str:
        value = values.flat[place]
        if values.dtype.kind != "f":
            return str(value)
        if errors is None:
            return f"{value:.6g}"
        return f"{value:.6g} ± {errors.flat[place]:.2g}"

    # NumPy lays out the places, so that only the numbers that it shows are formatted.
    places = np.arange(values.size).reshape(values.shape)
    text = np.array2string(
        places,
        max_line_width=_LINE,
        separator=", ",
        formatter={"int": lambda place: cell(int(place))},
        threshold=_MOST_NUMBERS,
        edgeitems=2,
    )
    if "..." in text:
        return f"{text} (shape {values.shape})"
    return text


def _bracketed(opening: str, entries: list[str]) -> str:
    line = f"{opening}{', '.join(entries)})"
    if len(line) <= _LINE and "\n" not in line:
        return line
    body = textwrap.indent(",\n".join(entries), "  ")
    return f"{opening}\n{body}\n)"


def _module(module: eqx.Module, errors: object) -> str:
    if errors is None and isinstance(module, Printed):
        errors = module._errors()
    entries = []
    for field in dataclasses.fields(module):
        name, value = field.name, getattr(module, field.name, None)
        if value is None or name.startswith("_") or name.endswith("stderr"):
            continue
        error = errors.get(name) if isinstance(errors, Mapping) else getattr(errors, name, None)
        text = _value(value, error)
        if text.startswith("["):  # the rows of an array stand below its first
            text = text.replace("\n", "\n" + " " * len(f"{name}="))
        entries.append(f"{name}={text}")
    return _bracketed(f"{type(module).__name__}(", entries)


def _members(members: tuple[object, ...], errors: object) -> str:
    if not isinstance(errors, tuple) or len(errors) != len(members):
        errors = (None,) * len(members)
    entries = list(map(_value, members[:_MOST_MEMBERS], errors))
    if len(members) > _MOST_MEMBERS:
        entries.append(f"... and {len(members) - _MOST_MEMBERS:,} more")
    return _bracketed("(", entries)


def _value(value: object, error: object) -> str:
    if isinstance(value, eqx.Module):
        return _module(value, error)
    if isinstance(value, tuple) and value:
        if all(isinstance(member, float) for member in value):
            return _array(np.array(value), None)
        if isinstance(value[0], eqx.Module) or len(value) > _MOST_NUMBERS:
            return _members(value, error)
    numbers = _numbers(value)
    if numbers is None:
        return eqx.tree_pformat(value)
    return _array(numbers, _numbers(error))
