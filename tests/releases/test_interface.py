"""A program written against any recorded release still runs: only compatible additions pass."""

import json
from pathlib import Path

import pytest

from tests.releases import record

RELEASES = sorted(Path(__file__).parent.glob("v*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def signature_breaks(old, new):
    """Why a call that fits the parameters ``old`` may not mean the same with ``new``."""
    now = {parameter[0]: (place, *parameter[1:]) for place, parameter in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, *new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        elif kind in POSITIONAL and new_place != place:
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"the default of {name} has changed"
    for name, (_, kind, *default) in now.items():
        if not default and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def flag_breaks(old, new):
    """Why a command line that worked with the flags ``old`` may not with ``new``."""
    commands = {flag.split()[0] for flag in old}
    for flag, now in new.items():
        was_required = old.get(flag, {}).get("required")
        if now["required"] and not was_required and flag.split()[0] in commands:
            yield f"{flag} is now required"
    for flag, was in old.items():
        if (now := new.get(flag)) is None:
            yield f"{flag} is gone"
            continue
        kept = {
            "default": was["required"] or now["default"] == was["default"],
            "switch": now["switch"] == was["switch"],
            "repeatable": now["repeatable"] >= was["repeatable"],
            "choices": not now["choices"] or set() < set(was["choices"]) <= set(now["choices"]),
        }
        yield from (f"{flag}: {what} has changed" for what, same in kept.items() if not same)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_signature_is_kept(release):
    old, new = json.loads((release / "python.json").read_text()), record.python_interface()
    assert sorted(old.keys() - new.keys()) == []
    breaks = [
        f"{name}: {cause}"
        for name, parameters in old.items()
        for cause in signature_breaks(parameters or [], new[name] or [])
    ]
    assert breaks == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_flag_is_kept(release):
    old = json.loads((release / "command_line.json").read_text())
    assert list(flag_breaks(old, record.command_line())) == []


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is now KEYWORD_ONLY"),
        (lambda a, b=1, *, c=3: 0, "the default of c has changed"),
        (lambda a, b, *, c=2: 0, "the default of b has changed"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_only_compatible_signatures_pass(changed, cause):
    old = record.parameters(lambda a, b=1, *, c=2: 0)
    assert next(signature_breaks(old, record.parameters(changed)), None) == cause


@pytest.mark.parametrize(
    "change", [{"required": True}, {"default": "b"}, {"switch": True}, {"choices": ["a"]}]
)
def test_only_compatible_flags_pass(change):
    flag = {"required": False, "default": "a", "switch": False, "repeatable": False}
    old = {"run --x": flag | {"choices": ["a", "b"]}}
    more = {"run --x": flag | {"choices": ["a", "b", "c"]}, "run --y": flag}
    assert not list(flag_breaks(old, more))
    assert list(flag_breaks(old, {"run --x": old["run --x"] | change}))
    assert list(flag_breaks(old, {})) == ["run --x is gone"]
