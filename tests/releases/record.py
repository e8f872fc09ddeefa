"""Record what a release promises: ``python tests/releases/record.py FOLDER``, run at that release.

The folder gets the public interface and one small file of each kind that the release stores. It is
committed as it is and never written again; the tests beside it read every such folder.
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import os
import pickle
import shutil
import sys
import typing
from pathlib import Path

import jax
import jax.numpy as jnp
import scipy.sparse
import typer

import jaxgreeks as jg
from jaxgreeks.cli import main
from jaxgreeks.report import paper

PACKAGES = [
    "analytic",
    "calibration",
    "contracts",
    "hedging",
    "io",
    "networks",
    "report",
    "report.paper",
    "risk",
    "stress",
    "sweep",
]
SWEEP = jg.sweep.Config(
    network={"firms": 60, "degree": [0, 2], "weight": 0.6},
    market={"spot": [0.7, 1.0], "volatility": 0.4},
    networks=3,
    paths=128,
)
SYSTEM = "banks.csv --holdings loans.csv"
COMMANDS = {
    "clear.json": f"clear {SYSTEM} --recovery 0.6",
    "greeks.json": f"greeks {SYSTEM} --paths 256 --correlation 0.3",
    "loans.json": "reconstruct balance_sheets.csv",
    "curves.json": f"term-structure {SYSTEM} --monitor 6m --paths 256 --correlation 0.3",
    "marked.csv": "calibrate quotes.csv --rate 0.04 --maturity 2 --match cds --monitor 1y",
    "fitted.csv": "calibrate observed.csv --rate 0.04 --maturity 2",
}


def _default(value):
    return value if isinstance(value, bool | int | float | str | None) else type(value).__name__


def parameters(function):
    """Each parameter, those of ``**options`` too, as ``[name, kind]`` and any default."""
    found = []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.VAR_KEYWORD and typing.get_origin(p.annotation) is typing.Unpack:
            options = typing.get_args(p.annotation)[0].__annotations__
            found += [[name, "KEYWORD_ONLY", None] for name in options]
        elif p.name != "self":
            found.append([p.name, p.kind.name, *[_default(p.default)] * (p.default is not p.empty)])
    return found


def python_interface():
    """The parameters of every public function, class and method; ``None`` for an attribute."""
    found = {}
    for package in ["jaxgreeks", *(f"jaxgreeks.{name}" for name in PACKAGES)]:
        module = importlib.import_module(package)
        for name in module.__all__:
            item, path = getattr(module, name), f"{package}.{name}"
            found[path] = parameters(item) if callable(item) else None
            if not inspect.isclass(item):
                continue
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            members = {field.name: None for field in fields} | dict(inspect.getmembers(item))
            for key, member in members.items():
                member = getattr(member, "method", getattr(member, "__func__", member))
                if not key.startswith("_") or (key == "__call__" and key in vars(item)):
                    found[f"{path}.{key}"] = parameters(member) if callable(member) else None
    return found


def command_line():
    """The arguments and options of every command, from the application that ``main`` would run."""
    apps = []
    call, typer.Typer.__call__ = typer.Typer.__call__, lambda app, **_: apps.append(app)
    try:
        main([])
    finally:
        typer.Typer.__call__ = call
    root, found = typer.main.get_command(apps[0]), {}
    for name, command in {"": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            flags = [f"#{arguments.index(p) + 1}"] if p in arguments else p.opts + p.secondary_opts
            kind = inspect.signature(command.callback).parameters[p.name].annotation
            for flag in flags:
                found[f"{name} {flag}".strip()] = {
                    "required": p.required,
                    "default": str(p.default),
                    "switch": getattr(p, "is_flag", False),
                    "repeatable": p.multiple,
                    "choices": _choices(kind),
                }
    return found


def _choices(kind):
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [choice for part in typing.get_args(kind) for choice in _choices(part)]


def model():
    """A network and a market with every kind of field."""
    held = scipy.sparse.csr_array([[0, 0.5], [0.3, 0]])
    network = jg.Network(
        [1.0, 1.1], held, [[0, 0.1], [0, 0]], recovery_external=0.6, names=["A", "B"]
    )
    return network, jg.Market([0.7, 0.9], 0.4, 0.02, 2.0, [[1, 0.3], [0.3, 1]])


def jumping_market():
    """A market with the kinds of field that release 0.1.0 lacks."""
    jumps = [jg.Jumps([0.1, 0.2], -0.3, 0.1), jg.Jumps(0.02, -0.4, 0.1, common=True)]
    return jg.Market([0.7, 0.9], 0.4, correlation=jg.Factors([[0.5], [0.6]]), jumps=jumps)


def schedule():
    """A schedule with every field."""
    return jg.Schedule([0.5, 2.0], [1.0, 1.03], due=[0.5, 2.0], rank=[0, 0])


def training():
    """A hedging problem, an untrained policy, and the other arguments of ``train``."""
    network = jg.Network([1.0, 1.0], [[0, 0.5], [0.3, 0]])
    portfolio = jg.hedging.Portfolio(network, debt=1.0)
    problem = jg.hedging.Problem(network, jg.Market([0.7, 0.9], 0.4), portfolio, steps=2)
    policy = jg.hedging.NeuralPolicy(problem, key=jax.random.key(1), width=4, depth=1)
    rest = {"risk": jg.hedging.Variance(), "key": jax.random.key(2), "paths": 64, "progress": False}
    return problem, policy, rest


def decision(problem, policy):
    """What a policy holds in one state of the market."""
    state = jg.hedging.State(jg.Market([0.6, 1.0], 0.4, 0, 0.5), jnp.zeros(2), jax.random.key(0))
    return policy(problem, state).tolist()


def quote(pricer):
    """The learned price of the portfolio in one state of the market."""
    return float(pricer([0.6, 1.0], 0.5)[0])


def _stop(done, _):
    if done == 2:
        raise KeyboardInterrupt


def _save(name, content):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    if folder.name != "v" + jg.__version__.replace(".", "_"):
        sys.exit(f"this is release {jg.__version__}; set jaxgreeks/version.py, or rename {folder}")
    jax.config.update("jax_enable_x64", True)
    folder.mkdir(exist_ok=True)
    for name in ("banks.csv", "loans.csv", "balance_sheets.csv"):
        shutil.copy(Path(__file__).parents[2] / "docs" / "examples" / name, folder)
    os.chdir(folder)
    Path("observed.csv").write_text(
        "name,debt,market_cap,equity_volatility\nA,90,10,0.5\nB,40,8,0.3\n"
    )
    Path("quotes.csv").write_text("name,debt,market_cap,cds_spread\nA,90,10,0.03\nB,40,8,0.02\n")
    with contextlib.suppress(SystemExit):
        main([*COMMANDS["clear.json"].split(), "--save-study", "study.toml"])
    _save("python.json", python_interface())
    _save("command_line.json", command_line())
    Path("model.pickle").write_bytes(pickle.dumps(model()))
    Path("jumps.pickle").write_bytes(pickle.dumps(jumping_market()))
    Path("schedule.pickle").write_bytes(pickle.dumps(schedule()))
    for name, line in COMMANDS.items():
        with contextlib.suppress(SystemExit):
            main([*line.split(), "--out", name])
    jg.sweep.run(SWEEP, "finished.parquet")
    with contextlib.suppress(KeyboardInterrupt):
        jg.sweep.run(SWEEP, "stopped.parquet", progress=_stop)
    for picture in paper.reproduce("figures", figures=[7], config=SWEEP):
        picture.unlink()  # too large to keep, and never read
        picture.with_suffix(".pdf").unlink()
    problem, policy, rest = training()
    trained, _ = jg.hedging.train(problem, policy, iterations=3, checkpoint="training.npz", **rest)
    pricer = jg.hedging.learn_prices(problem, key=rest["key"], width=4, depth=1, progress=False)
    pricer.save("prices.npz")
    _save("training.json", {"decision": decision(problem, trained), "quote": quote(pricer)})


if __name__ == "__main__":
    record(Path(sys.argv[1]))
