"""The pages of keys against their schemas.

Under a heading that names its section, each key has one row in a table whose second column is "Default".
That cell begins with the default as TOML in backticks. Where the schema has no value, it is empty, or in
italics if other keys decide, or "required". The row names each text that the key can be.
"""

import re
import tomllib
from typing import Literal, get_args, get_origin

import pytest
from pydantic import BaseModel

from ota.experiment.schema import Experiment
from ota.radio.profile import Profile
from tests.support.pages import ROOT, tables

SCHEMAS = {"experiment.md": Experiment, "profiles.md": Profile}
SAME_KEYS_AS_DMRS = "ue.dmrs"


def alternatives(annotation):
    """Yield the classes and the literal values that a type is made of."""
    if get_origin(annotation) is None or get_origin(annotation) is Literal:
        yield from get_args(annotation) or [annotation]
    else:
        for part in get_args(annotation):
            yield from alternatives(part)


def is_section(kind):
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def fields(section, prefix=""):
    """Yield the dotted name and the field of each key that takes a value."""
    for name, field in section.model_fields.items():
        kinds = [kind for kind in alternatives(field.annotation) if kind not in (type(None), ...)]
        if not all(map(is_section, kinds)):
            yield prefix + name, field
        for kind in filter(is_section, kinds):
            if prefix + name != SAME_KEYS_AS_DMRS:
                yield from fields(kind, f"{prefix}{name}.")


def rows(page):
    """Yield each documented key's dotted name, its default and its whole row."""
    for heading, (header, *body) in tables(page):
        prefixes = [f"{name}." for name in re.findall(r"\[([\w.]+)\]", heading)] or [""]
        for row in body if header[1] == "Default" else ():
            for name in row[0].split(", "):
                yield from ((prefix + name.strip("`"), row[1], " ".join(row)) for prefix in prefixes)


def states(cell, field):
    if field.is_required():
        return cell == "required"
    if field.default in (None, "", (), {}):
        return cell == "" or cell.startswith("*")
    if not (literal := re.match(r"`([^`]+)`", cell)):
        return False
    value = tomllib.loads(f"value = {literal[1]}")["value"]
    value = tuple(value) if isinstance(value, list) else value
    return value == field.default and isinstance(value, bool) == isinstance(field.default, bool)


def faults(page, schema):
    wanted, seen = dict(fields(schema)), {}
    for key, default, row in rows(page):
        if key in seen or key not in wanted:
            yield f"{key}: " + ("has two rows" if key in seen else "is no key")
            continue
        seen[key] = row
        if not states(default, wanted[key]):
            yield f"{key}: the default is {wanted[key].default!r}"
        # A key that replaces one of [channel] has its values listed there.
        listed = row + seen.get(key.removeprefix("ue."), "") * key.startswith("ue.channel.")
        for choice in alternatives(wanted[key].annotation):
            if isinstance(choice, str) and f'`"{choice}"`' not in listed:
                yield f"{key}: can be {choice}"
    yield from (f"{key}: has no row" for key in wanted if key not in seen)


@pytest.mark.parametrize("name", SCHEMAS)
def test_every_key_stands_once_with_its_default(name):
    assert list(faults(ROOT / "docs" / name, SCHEMAS[name])) == []


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("| `cell_id` | `1` |", "| `cell_id` | `0` |", ["carrier.cell_id: the default is 1"]),
        ("| `cell_id` | `1` |", "| `cell_id` | `true` |", ["carrier.cell_id: the default is 1"]),
        ("| `cell_id` | `1` |", "| `cell_id` | *any* |", ["carrier.cell_id: the default is 1"]),
        ("| `dc_db` | |", "| `dc_db` | `0` |", ["channel.dc_db: the default is None"]),
        ("| `seed` |", "| `seed`, `seed` |", ["seed: has two rows"]),
        ('`"extended"` has', "The other has", ["carrier.cyclic_prefix: can be extended"]),
        ("## `[record]`", "", ["ue.channel.channel_every: is no key", "record.channel_every: has no row"]),
    ],
)
def test_a_wrong_page_is_noticed(old, new, found, tmp_path):
    page = tmp_path / "experiment.md"
    page.write_text((ROOT / "docs/experiment.md").read_text("utf-8").replace(old, new), "utf-8")
    assert list(faults(page, Experiment)) == found
