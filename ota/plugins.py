"""Users' receiver blocks by name. An experiment only names a block, and never says where its code is."""

import contextlib
import difflib
import importlib.metadata
import json
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from ota.errors import InputError

Kind = Literal["estimator", "equalizer"]
BUILT_IN: dict[Kind, tuple[str, ...]] = {
    "estimator": ("joint", "despread", "ls", "ideal"),
    "equalizer": ("mmse", "irc", "zf"),
}
NAME = r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,63}"
ENTRY_POINTS = "ota.plugins"
NO_TRUTH = (
    'receiver.estimator: "ideal" is the true channel, which only a run through the loopback knows.\n'
    "Use --set receiver.estimator=joint."
)
_INHERITED = "OTA_PLUGIN_FILES"

Origin = Literal["plugin", "registered", "argument"]


@dataclass(frozen=True)
class Block:
    function: Callable[..., Any]
    origin: Origin
    """Only a plugin's blocks can be found again by another process."""


_blocks: dict[tuple[Kind, str], Block] = {}
_sources: dict[str, bytes] = {}
_loading: list[str] = []


def register_estimator(name: str, estimator: Callable[[Any], Any]) -> None:
    """Let `receiver.estimator` name a function from a `ReceivedSlot` to a `ChannelEstimate`."""
    register("estimator", name, estimator)


def register_equalizer(name: str, equalizer: Callable[[Any, Any], Any]) -> None:
    """Let `receiver.equalizer` name a function `(slot, estimate) -> (symbols, noise_variance)`."""
    register("equalizer", name, equalizer)


def register(kind: Kind, name: str, function: Callable[..., Any]) -> None:
    if not isinstance(name, str) or not re.fullmatch(NAME, name) or not callable(function):
        raise InputError(
            f'register_{kind}: give a name of letters, digits and _ . + -, then a function: ("mine", f).'
        )
    if name.lower() in BUILT_IN[kind]:
        raise InputError(f'register_{kind}: "{name}" is built in. Choose another name.')
    _blocks[kind, name] = Block(function, "plugin" if _loading else "registered")


def name_of(kind: Kind, block: Callable[..., Any] | str) -> str:
    """Return the name under which results give a block that was passed as an argument, and register it."""
    if isinstance(block, str):
        return block
    if not callable(block):
        raise InputError(f"{kind}: give a function or a name, not a {type(block).__name__}.")
    for (its_kind, name), known in _blocks.items():
        if its_kind == kind and known.function is block:
            return name
    name = re.sub(r"[^A-Za-z0-9_]", "", getattr(block, "__name__", type(block).__name__))[:40] or "own"
    while name.lower() in BUILT_IN[kind] or (
        (taken := _blocks.get((kind, name))) and taken.origin != "argument"
    ):
        name = f"own-{name}"
    _blocks[kind, name] = Block(block, "argument")
    return name


def find(kind: Kind, name: str) -> Block:
    if (kind, name) not in _blocks:
        _load_inherited_and_installed()
    if (kind, name) in _blocks:
        return _blocks[kind, name]
    names = [*BUILT_IN[kind], *(known for its_kind, known in _blocks if its_kind == kind)]
    guess = "".join(f' Did you mean "{close}"?' for close in difflib.get_close_matches(name, names, 1))
    raise InputError(
        f'receiver.{kind}: there is no {kind} "{name}".{guess}\n'
        f"Use one of {', '.join(names)}, or load the file that registers it with --plugin."
    )


def load_plugin(path: str | Path) -> None:
    """Run a Python file that registers blocks, here and in every process that a run or a sweep starts."""
    file = Path(path).expanduser().absolute()
    try:
        source = file.read_bytes()
    except OSError as error:
        raise InputError(
            f"--plugin {path}: {error.strerror}. Give a Python file that registers blocks."
        ) from None
    load_source(str(file), source)


def load_source(path: str, source: bytes) -> None:
    """Run a plugin's text, unless it has been run. The file need not exist on this host."""
    if _sources.get(path) == source:
        return
    module = ModuleType(f"ota_plugin_{len(_sources)}")
    module.__file__, sys.modules[module.__name__] = path, module
    with _as_plugin(f"--plugin {path}"):
        exec(compile(source, path, "exec"), vars(module))
    _sources[path] = source


@dataclass(frozen=True)
class Shipment:
    """What a cluster's worker needs, which sees none of this host's files. Dask carries it."""

    sources: dict[str, bytes]
    blocks: dict[tuple[Kind, str], Block]

    @classmethod
    def of(cls, blocks: dict[tuple[Kind, str], Block]) -> "Shipment":
        return cls(dict(_sources), {key: block for key, block in blocks.items() if block.origin != "plugin"})

    def install(self) -> None:
        for path, source in self.sources.items():
            load_source(path, source)
        _blocks.update(self.blocks)


def environment() -> dict[str, str]:
    """Return the variable by which a child process finds the same plugins."""
    return {_INHERITED: json.dumps(list(_sources))}


def describe(error: BaseException) -> str:
    """Return an exception of a user's code in a line, with the place in that code where it arose."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    library = (sys.prefix, sys.base_prefix, "<", str(Path(__file__).parent), contextlib.__file__)
    own = [frame for frame in frames if not frame.filename.startswith(library)] or frames
    place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {error}"


@cache
def _load_inherited_and_installed() -> None:
    for path in json.loads(os.environ.get(_INHERITED, "[]")):
        load_plugin(path)
    registered = dict(_blocks)
    for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
        with _as_plugin(f"The installed plugin {entry.name}"):
            if callable(loaded := entry.load()):
                loaded()
    _blocks.update(registered)


@contextlib.contextmanager
def _as_plugin(what: str) -> Iterator[None]:
    _loading.append(what)
    try:
        # What it prints must not mix with the JSON on standard output.
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{what}: {describe(error)}") from error
    finally:
        _loading.pop()
