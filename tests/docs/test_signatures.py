"""The `pyi` blocks of docs/python.md against the real functions and classes.

A function shows all its arguments. What a class leaves out is private.
"""

import inspect
from collections import abc
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pytest
from numpy.typing import ArrayLike, NDArray

import ota
from ota.nr.ofdm import Numerology
from ota.plan.grant import Layer
from ota.radio.base import Block, RadioStatus
from ota.radio.profile import Profile
from ota.rx.interface import Segment
from ota.rx.result import BlockResult, Event, SlotDetail, Sounding, StreamReport
from tests.support.pages import ROOT, blocks

PUBLIC = {name: getattr(ota, name) for name in ota.__all__ if name != "__version__"}
REACHED_THROUGH_THEM = (
    Numerology,
    Layer,
    Block,
    RadioStatus,
    Segment,
    BlockResult,
    Event,
    SlotDetail,
    Sounding,
    StreamReport,
)
REAL = PUBLIC | {kind.__name__: kind for kind in REACHED_THROUGH_THEM}
STUBS = "\n".join(text for language, text, _ in blocks(ROOT / "docs/python.md") if language == "pyi")
TYPING = {"Path": Path, "Any": Any, "Literal": Literal, "np": np, "ArrayLike": ArrayLike, "NDArray": NDArray}


def same_type(shown, real):
    if Any in (shown, real):
        return True
    if get_origin(shown) in (Union, UnionType) or get_origin(real) in (Union, UnionType):
        ours, theirs = alternatives(shown), [kind for kind in alternatives(real) if kind is not Profile]
        return all(any(same_type(one, other) for other in theirs) for one in ours) and all(
            any(same_type(one, other) for one in ours) for other in theirs
        )
    if isinstance(shown, list) and isinstance(real, list):
        return len(shown) == len(real) and all(map(same_type, shown, real))
    if get_origin(shown):
        return get_origin(shown) is get_origin(real) and same_type([*get_args(shown)], [*get_args(real)])
    return shown == real or (isinstance(shown, type) and shown.__name__ == getattr(real, "__name__", None))


def alternatives(kind):
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def function_faults(name, shown, real, complete):
    listed, present = inspect.signature(shown).parameters, inspect.signature(real).parameters
    needed = [key for key, each in present.items() if complete or key in listed or each.default is each.empty]
    if needed != list(listed):
        yield f"{name}: takes {', '.join(needed)}"
        return
    for key, each in listed.items():
        if each.kind != present[key].kind or each.default not in (present[key].default, ...):
            yield f"{name}: {key} is passed otherwise, or has another default"
    hints, real_hints = get_type_hints(shown), get_type_hints(real)
    for key in [key for key in listed if key != "self"] + ["return"] * (not name.endswith("__init__")):
        if key not in hints or not same_type(hints[key], real_hints[key]):
            yield f"{name}: {key} has another type"


def type_of_member(kind, name):
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, property | cached_property):
        return get_type_hints(member.fget if isinstance(member, property) else member.func)["return"]
    return get_type_hints(kind).get(name) or get_type_hints(kind.__init__).get(name)


def faults(stubs):
    names = vars(abc) | TYPING | REAL | {"__name__": "stubs", "contextmanager": contextmanager}
    exec(f"from __future__ import annotations\n{stubs}", names)
    for name, real in REAL.items():
        if (shown := names[name]) is real:
            yield f"{name}: is missing"
        elif not isinstance(shown, type):
            yield from function_faults(name, shown, real, complete=True)
        else:
            if not {base.__name__ for base in shown.__mro__} <= {base.__name__ for base in real.__mro__}:
                yield f"{name}: has other bases"
            for key, kind in get_type_hints(shown, names).items():
                if not same_type(kind, type_of_member(real, key)):
                    yield f"{name}.{key}: has another type, or is gone"
            for key, method in vars(shown).items():
                if inspect.isfunction(method) and key != "__annotate_func__":
                    yield from function_faults(f"{name}.{key}", method, getattr(real, key), complete=False)
    defined = {name for name, value in names.items() if getattr(value, "__module__", None) == "stubs"}
    yield from (f"{name}: does not exist" for name in defined - set(REAL))


def test_the_page_shows_the_real_signatures():
    assert list(faults(STUBS)) == []


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("drops: int", "drops: float", ["dataset: drops has another type"]),
        ("run: Run | File", "run: Run", ["calibrate: run has another type"]),
        ("(run: Run | File, out: File)", "(run: Run | File)", ["calibrate: takes run, out"]),
        (
            "record: bool = False",
            "record: bool = True",
            ["run: record is passed otherwise, or has another default"],
        ),
        ("fft_size: int", "fft: int", ["Numerology.fft: has another type, or is gone"]),
        (
            "-> list[SlotResult]: ...  # the rest",
            "-> list[Run]: ...  #",
            ["Receiver.flush: return has another type"],
        ),
        ("def load_plugin", "def load", ["load_plugin: is missing", "load: does not exist"]),
    ],
)
def test_a_wrong_page_is_noticed(old, new, found):
    assert list(faults(STUBS.replace(old, new))) == found
