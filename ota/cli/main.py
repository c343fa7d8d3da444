"""The `ota` command. Each subcommand is the function `command` of the module with its name."""

import importlib
import importlib.util
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from ota.cli.common import print_error
from ota.errors import OtaError
from ota.nodes.stop import Stopped, signal_name

COMMANDS = {
    "Run a link": ("run", "sweep", "study"),
    "Explain an experiment": ("presets", "show", "ports", "papr"),
    "Files": ("generate", "analyze", "export", "report"),
    "Radios": ("radios", "doctor", "calibrate"),
    "Run the nodes apart": ("tx", "radio", "rx", "keys"),
}


def main() -> int:
    """Run the command in `sys.argv` and return its exit status."""
    # The matrices are small: BLAS threads only fight the other nodes for the cores.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    arguments = sys.argv[1:] or ["--help"]
    try:
        with _signals_as_interrupts():
            _build_app(arguments[0])(args=arguments, prog_name="ota")
    except SystemExit as stop:
        # typer turns an interrupt into an exit.
        if (interrupt := _interrupt_behind(stop)) is not None:
            return _report_interrupt(interrupt)
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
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


def _interrupt_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error


def _report_interrupt(interrupt: KeyboardInterrupt) -> int:
    status = interrupt.exit_status if isinstance(interrupt, Stopped) else 128 + signal.SIGINT
    print_error(str(interrupt) or "Stopped by Ctrl-C.", status)
    return status


def _build_app(requested: str) -> typer.Typer:
    """Import only the requested command, or all of them to list them or to suggest one."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [requested] if requested in panels else panels:
        if importlib.util.find_spec(f"ota.cli.{name}") is None:
            continue
        app.command(name, rich_help_panel=panels[name])(importlib.import_module(f"ota.cli.{name}").command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ota {version('ota')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """An over-the-air testbed for 5G NR reference signals. Start with `ota run`."""
