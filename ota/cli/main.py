"""The `ota` command. Each subcommand is the function `command` of the module with its name."""

import functools
import importlib
import inspect
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from ota import log, plugins
from ota.cli.common import owe_json, print_error, print_json_error
from ota.errors import OtaError
from ota.nodes.environment import ONE_BLAS_THREAD
from ota.nodes.stop import Stopped, signal_name

COMMANDS = {
    "Run, gate and compare links": ("run", "report", "sweep", "study"),
    "Measure with a radio": ("radios", "doctor", "selftest", "calibrate", "measure", "mute"),
    "Explain ports and 8Tx mappings": ("presets", "show", "ports", "papr"),
    "Read and write files": ("analyze", "detect", "generate", "export", "dataset"),
    "Run the nodes apart": ("tx", "radio", "rx", "keys"),
}
RECEIVING = ("run", "analyze", "measure", "rx", "sweep", "study")
"""The commands that take --plugin."""

VerboseOption = Annotated[
    bool,
    typer.Option("--verbose", "-v", help="Log each lock, its loss and other decisions on standard error."),
]
PluginOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE.py",
        help="Run a file that registers an estimator or equalizer. Repeatable.",
        show_default=False,
    ),
]


def main() -> int:
    """Run the command in `sys.argv` and return its exit status."""
    for variable, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(variable, value)
    arguments = sys.argv[1:] or ["--help"]
    log.show(None)
    owe_json("--json" in arguments)
    try:
        with _signals_as_interrupts():
            _build_app(arguments[0])(args=arguments, prog_name="ota")
    except SystemExit as stop:
        return _report_exit(stop)
    except KeyboardInterrupt as interrupt:
        return _report_interrupt(interrupt)
    except OtaError as error:
        print_error(str(error), error.exit_status)
        return error.exit_status
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print_error(f"{where}{error.strerror or error}.", 1)
        return 1
    except MemoryError:
        print_error("Out of memory. Use fewer PRBs, antennas or slots.", 1)
        return 1
    return 0


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind like Ctrl-C, so that every command closes its radio and its files."""

    def interrupt(number: int, _: object) -> None:
        raise Stopped(f"Stopped by {signal_name(number)}.", number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _report_exit(stop: SystemExit) -> int:
    """typer turns an interrupt into an exit, and so too a usage error, which it has printed."""
    status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    cause = stop.__context__
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            return _report_interrupt(cause)
        if hasattr(cause, "format_message"):
            print_json_error(cause.format_message(), status)
        cause = cause.__context__
    return status


def _report_interrupt(interrupt: KeyboardInterrupt) -> int:
    status = interrupt.exit_status if isinstance(interrupt, Stopped) else 128 + signal.SIGINT
    print_error(str(interrupt) or "Stopped by Ctrl-C.", status)
    return status


class _BareFlags:
    """Typer would print `--json <bool>`, as if the flag took a value."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_BareFlags, TyperCommand):
    pass


class _Group(_BareFlags, TyperGroup):
    pass


def _build_app(requested: str) -> typer.Typer:
    """Import only the requested command, or all of them to list them or to suggest one."""
    app = typer.Typer(
        cls=_Group,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [requested] if requested in panels else panels:
        command = importlib.import_module(f"ota.cli.{name}").command
        app.command(name, cls=_Command, rich_help_panel=panels[name])(
            _with_common_options(command, name in RECEIVING)
        )
    return app


def _with_common_options(command: Callable[..., None], receives: bool) -> Callable[..., None]:
    @functools.wraps(command)
    def extended(*, verbose: bool, plugin: list[Path] | None = None, **arguments: Any) -> None:
        if verbose:
            log.show(logging.INFO)
        for path in plugin or ():
            plugins.load_plugin(path)
        command(**arguments)

    signature, keyword = inspect.signature(command), inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter("plugin", keyword, default=None, annotation=PluginOption)] * receives
    added.append(inspect.Parameter("verbose", keyword, default=False, annotation=VerboseOption))
    extended.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    extended.__annotations__ = command.__annotations__ | {each.name: each.annotation for each in added}
    return extended


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ota {version('ota')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    verbose: VerboseOption = False,
) -> None:
    """An over-the-air testbed for 5G NR reference signals. Start with `ota run`."""
    if verbose:
        log.show(logging.INFO)
