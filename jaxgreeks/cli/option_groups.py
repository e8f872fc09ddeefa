"""Let a command take a dataclass of options as one parameter.

Typer reads a command's options from its signature. :func:`with_groups` replaces each parameter
that is annotated with a dataclass by that class's fields, and gathers them again for the call.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

RARE = {"rare": True}
"""Field metadata for an option that the help lists last."""


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """``command`` with the flat signature that Typer needs."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    rare: set[str] = set()
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
            rare |= {field.name for field in fields(parameter.annotation) if field.metadata}
        else:
            flat.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        gathered = {
            name: group(**{field.name: given.pop(field.name) for field in fields(group)})
            for name, group in groups.items()
        }
        command(**given, **gathered)

    flat.sort(key=lambda parameter: parameter.name in rare)
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
