"""An experiment's keys, each with how it is known."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import tomli_w

Source = Literal["given", "found", "assumed"]


@dataclass(frozen=True)
class Setting:
    value: Any
    """None for a key that is left out."""
    source: Source
    note: str = ""
    """Why it is assumed, and what else fits."""


Settings = dict[str, Setting]
"""By a key's full name, such as "ue.0.ports"."""


def flattened(document: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the keys of an experiment's first UE and of its other sections by full name."""
    keys: dict[str, Any] = {}
    for key, value in document.items():
        if prefix + key == "ue":
            keys |= flattened(value[0], "ue.0.")
        elif isinstance(value, Mapping) and value and prefix + key not in ("files", "tags"):
            keys |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            keys[(prefix + key).replace("ue.0.dmrs", "dmrs")] = value
    return keys


def in_file_order(settings: Settings) -> Settings:
    sections = list(dict.fromkeys(key.partition(".")[0] for key in settings))
    return dict(sorted(settings.items(), key=lambda item: sections.index(item[0].partition(".")[0])))


def document_of(settings: Settings) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, setting in settings.items():
        if setting.value is not None:
            *sections, name = key.replace("ue.0.", "ue.").split(".")
            table = document
            for section in sections:
                table = table.setdefault(section, {})
            table[name] = setting.value
    return document | {"ue": [document.get("ue", {})]}


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return tomli_w.dumps({"v": value}).partition("=")[2].strip()


def toml_text(settings: Settings, remarks: Iterable[str]) -> str:
    """Return the experiment's file, with the remarks as comments at its top."""
    lines = ["# " + "".join(c if c.isprintable() else " " for c in remark) for remark in remarks]
    sections: dict[str, list[str]] = {"": []}
    for key, setting in settings.items():
        section, _, name = key.replace("ue.0.", "ue.").rpartition(".")
        entry = f"# no {name}" if setting.value is None else f"{name} = {toml_value(setting.value)}"
        sections.setdefault(section, []).append(
            f"{entry:<32} # {setting.source}{': ' * bool(setting.note)}{setting.note}"
        )
    for section in sorted(sections, key=lambda section: (bool(section), section.count("."))):
        lines += [
            "",
            *([{"ue": "[[ue]]"}.get(section, f"[{section}]")] if section else []),
            *sections[section],
        ]
    return "\n".join(lines) + "\n"
