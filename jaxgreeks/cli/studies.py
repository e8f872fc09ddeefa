"""A study in place of the table of firms, and a run saved as one.

Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from typer.core import TyperArgument, TyperOption

if TYPE_CHECKING:
    from jaxgreeks.io.cells.stated import StatedFile, Value
    from jaxgreeks.io.study import Study

Parameter = TyperOption | TyperArgument

_OF_OUTPUT = ("all", "details", "format", "top", "title")  # no figure depends on these


@dataclass(frozen=True)
class Invocation:
    """How a command was called.

    Attributes:
        words: As they were typed, after the name of the program.
        options: All that were given, there or in a study, under their names in a study.
        files: The study's files, as the command takes them, in place of any plain paths.
        unused: What the study holds that this command does not take.
    """

    words: Sequence[str]
    options: Mapping[str, "Value"]
    study: Path | None = None
    files: Mapping[str, "StatedFile | list[StatedFile]"] = field(default_factory=dict)
    unused: Sequence[str] = ()

    @property
    def command(self) -> str:
        return shlex.join(["jaxgreeks", *self.words])


def _key(parameter: Parameter) -> str:
    return parameter.opts[0].removeprefix("--").replace("-", "_")


def _words(parameter: Parameter, study: "Study") -> list[str]:
    """One of the study's options, as it would be typed."""
    key, flag = _key(parameter), parameter.opts[0]
    value = study.options[key]
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise ValueError(f"the study's option {key} must be true or false")
        return [flag] if value else parameter.secondary_opts[:1]
    values = study.listed(key)
    if isinstance(value, bool) or (len(values) != 1 and not parameter.multiple):
        raise ValueError(f"the study's option {key} must be one number or text")
    return [f"{flag}={item}" for item in values]


def with_study(
    path: Path, parameters: Sequence[Parameter], typed: Invocation
) -> tuple[list[str], Invocation]:
    """The further words that a study stands for, and the whole call. Typed options override it."""
    from jaxgreeks.io.study import read_study

    study, words = read_study(path).overridden(typed.options), []
    files: dict[str, StatedFile | list[StatedFile]] = {}
    given = typed.options.keys() - {"firms"}
    # Each of these rules out the other, so typing either overrides both.
    for pair in ({"top", "all"}, {"firm", "by"}, {"firm", "loss"}):
        given |= pair if pair & typed.options.keys() else set()
    given |= {"format"} if "out" in given else set()
    options = {}
    for parameter in parameters:
        if (key := _key(parameter)) in given:
            continue
        if key in study.options:
            words += _words(parameter, study)
            options[key] = study.options[key]
        elif key in study.files:
            stated = list(study.files[key])
            files[key] = stated if parameter.multiple or len(stated) > 1 else stated[0]
            words += (
                [f"{parameter.opts[0]}={stated[0]}"]
                if parameter.required and key != "firms"
                else []
            )
    known = {*map(_key, parameters), *_OF_OUTPUT}
    unused = [key for key in (*study.files, *study.options) if key not in known]
    return words, Invocation(typed.words, {**options, **typed.options}, path, files, unused)


def as_typed(
    words: Sequence[str], parameters: Sequence[Parameter], parsed: Mapping[str, "Value"]
) -> Invocation:
    """The call, from what the parser found for each parameter."""
    found = {_key(x): parsed.get(x.name or "") for x in parameters}
    return Invocation(words, {k: x for k, x in found.items() if isinstance(x, str | bool | list)})


def _is_file(value: object) -> TypeGuard[str | os.PathLike[str]]:
    from jaxgreeks.cli.options import number_or_path

    if isinstance(value, str):  # a correlation
        return not isinstance(number_or_path("--correlation", value), float)
    return isinstance(value, os.PathLike)


def save(path: Path, call: Invocation, arguments: Mapping[str, object], date: str | None) -> None:
    """Write the run as a study, with all that was guessed about its files, and its ``date``."""
    from jaxgreeks.io.cells.stated import as_stated, log
    from jaxgreeks.io.study import OPTIONS, OUTPUTS, SCHEMAS, Study, study_text
    from jaxgreeks.io.writing import write_atomically

    files = {}
    for table in SCHEMAS:
        value = arguments.get(table)
        sources = [
            x for x in (value if isinstance(value, list | tuple) else [value]) if _is_file(x)
        ]
        if sources:
            files[table] = tuple(log().spelt_out(as_stated(x, table)) for x in sources)
    # Where a result goes is no part of the study, or the next command would overwrite it.
    kept = [key for key in call.options if key in OPTIONS and key not in (*files, *OUTPUTS)]
    options = {key: call.options[key] for key in kept}
    if date is not None:
        options.setdefault("date", date)
    write_atomically(path, study_text(Study(options, files), path.parent).encode())
