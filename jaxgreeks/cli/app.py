"""Assemble the commands, and turn errors and warnings into plain messages."""

import atexit
import gc
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from pkgutil import iter_modules
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import jaxgreeks
from jaxgreeks._base import library
from jaxgreeks.cli import cache, commands, output, record, studies
from jaxgreeks.cli.interrupt import exit_on_interrupt
from jaxgreeks.cli.option_groups import with_groups
from jaxgreeks.report import notices

_SLOW_SECONDS = 10
_MOST_ALIKE = 3  # warnings of one kind in a terminal
_CALL: ContextVar[studies.Invocation] = ContextVar("call")


class _Command(TyperCommand):
    """Refuses a file option that is given twice, of which the last would win in silence, and puts
    a study's options before those that were typed."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        parsed, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for option in order:
            if "FILE" in (option.metavar or "") and not option.multiple and order.count(option) > 1:
                flag, words = option.opts[0], [word for arg in args for word in arg.split("=", 1)]
                given = [value for word, value in pairwise(words) if word == flag]
                if option.metavar == "FILE" or any(Path(x.split("#")[0]).exists() for x in given):
                    ctx.fail(f"{flag} is given more than once, but takes one file; join them first")
        parameters: Any = self.params
        call = studies.as_typed([ctx.info_name, *args], parameters, parsed)
        if (
            str(firms := call.options.get("firms")).lower().endswith(".toml")
            and "help" not in parsed
        ):
            with _errors_as_messages():
                words, call = studies.with_study(Path(str(firms)), parameters, call)
            args = [*words, *args]
        _CALL.set(call)
        return super().parse_args(ctx, args)


@contextmanager
def _warnings_shown(every: bool) -> Iterator[dict[str, type[Warning]]]:
    """Print warnings, and keep them for JSON and HTML. Those of a kind end in the same advice."""
    kinds = Counter[str]()

    def show(message: Warning | str, *_: object) -> None:
        if not cache.drop_if_damaged(str(message)):
            kinds[kind := str(message)[-40:]] += not every
            if kinds[kind] <= _MOST_ALIKE:
                print(f"warning: {message}", file=sys.stderr)

    with notices.recorded(show) as found:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield found
    if hidden := sum(max(count - _MOST_ALIKE, 0) for count in kinds.values()):
        message = f"and {hidden:,} more like those; --all, JSON and the report list every one"
        print(f"warning: {message}", file=sys.stderr)


def _explain_slowness() -> None:
    import jax

    reason = library.load()
    if (
        isinstance(reason, str)
        and library.VARIABLE not in reason
        and jax.default_backend() == "cpu"
    ):
        print(f"note: this run is on the slower JAX solver, because {reason}", file=sys.stderr)


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:  # without "[Errno 2]"
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextmanager
def _errors_as_messages() -> Iterator[None]:
    try:
        yield
    except (typer.Exit, typer.Abort, BrokenPipeError):
        raise
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        print(f"error: {_message(error)}", file=sys.stderr)
        failed = isinstance(error, RuntimeError) and type(error) is not NotImplementedError
        raise typer.Exit(1 if failed else 2) from None


def _on_files(command: Callable[..., None], arguments: dict[str, Any]) -> None:
    """Run a command that reads files, with a log of them, and save it as a study if asked."""
    from jaxgreeks.io.cells.stated import log, logged

    call = record.current().call
    arguments = arguments | dict(call.files)
    outputs = output.check_destinations(arguments)
    with logged(outputs):
        if call.study is not None:
            log().opened("study", call.study, call.study.read_bytes())
        command(**arguments)
        if (path := arguments["save_study"]) is not None:
            studies.save(path, call, arguments, record.current().date)
    if read := record.current().read:  # last, so that a refusal stays one message
        print(f"read: {read}", file=sys.stderr)


def _plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        import jax

        from jaxgreeks.report.text import amounts_in

        jax.config.update("jax_enable_x64", True)
        slow = threading.Timer(_SLOW_SECONDS, _explain_slowness)
        every = arguments.get("all_rows") or "firms" not in arguments
        with (
            _warnings_shown(every) as found,
            record.keeping(record.Record(_CALL.get(), found)),
            amounts_in(arguments.get("unit")),
            _errors_as_messages(),
        ):
            try:
                slow.start()
                cache.enable()
                if "firms" in arguments:
                    return _on_files(command, arguments)
                if "output_format" in arguments:
                    output.check_destinations(arguments)
                command(**arguments)
            finally:
                slow.cancel()
                cache.close()

    return run


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxgreeks {jaxgreeks.__version__}")
        try:
            print(f"solver: {library.describe(library.load())}")
        except (ValueError, RuntimeError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, help="Show the version and the solver."),
    ] = False,
) -> None:
    """Prices and Greeks of firms that hold each other's equity and debt."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Exits with 2 on bad input, 1 on a failed computation, 130 on Ctrl-C."""
    if arguments is None:  # a process of our own, whose many objects mostly live to its end
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    names = [name for _, name, _ in iter_modules(commands.__path__)]
    first = [
        word.replace("-", "_") for word in (sys.argv[1:] if arguments is None else arguments)[:1]
    ]
    for name in [name for name in names if name in first] or names:  # Typer is slow to build each
        command = import_module(f"{commands.__name__}.{name}").command
        app.command(name.replace("_", "-"), cls=_Command)(_plain_errors(with_groups(command)))
    with exit_on_interrupt():
        app(args=arguments, prog_name="jaxgreeks")
