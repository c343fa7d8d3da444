"""SigMF metadata, also when it is a little off the specification."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ota.errors import InputError
from ota.experiment.problems import shown
from ota.experiment.quantities import parse_number
from ota.experiment.text import decode_text
from ota.plan.schedule import GrantChange, parse_change
from ota.radio.base import RadioStatus
from ota.recordings.containers import Member
from ota.recordings.recording import FORMAT_VERSION, MAX_SEGMENTS, Origin

MAX_METADATA_BYTES = 64 << 20

_STRING_OR_EXTRA = re.compile(r'("(?:[^"\\]|\\.)*+"?)|,(?=\s*+[\]}])|(?://|```).*')
"""Matches a string, which is kept, or what JSON forbids and people write: a last comma or a comment."""


class Fields:
    """One JSON object. Keys may lack `core:` or be in any case, and numbers may be text."""

    def __init__(self, table: object, where: str) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{where}: should be a JSON object, and is {shown(table)}.")
        self.where = where
        self._values = {key.strip().lower().removeprefix("core:"): value for key, value in table.items()}

    def get(self, key: str) -> Any:
        return self._values.get(key)

    def text(self, key: str) -> str | None:
        value = self.get(key)
        if value is not None and not isinstance(value, str):
            raise self._refusal(key, "text")
        return value

    def hertz(self, key: str) -> float | None:
        return self._number(key, "hz")

    def time_s(self, key: str) -> float | None:
        """Return seconds since 1970, or None for a time that is missing or not ISO 8601."""
        try:
            moment = datetime.fromisoformat(str(self.get(key)))
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def count(self, key: str) -> int | None:
        value = self._number(key, "")
        if value is not None and (value < 0 or value != int(value)):
            raise self._refusal(key, "a whole number from 0 up")
        return None if value is None else int(value)

    def _number(self, key: str, unit: str) -> float | None:
        value = self.get(key)
        if value in (None, ""):
            return None
        try:
            value = parse_number(value, unit) if isinstance(value, str) else value
        except ValueError:
            raise self._refusal(key, "a number") from None
        if type(value) not in (int, float) or abs(value) >= 2**64 or math.isnan(value):
            raise self._refusal(key, "a number")
        return value

    def _refusal(self, key: str, wanted: str) -> InputError:
        name = key if ":" in key else f"core:{key}"
        return InputError(
            f"{self.where}: {name}: should be {wanted}, and is {shown(self.get(key))}. Correct it."
        )


@dataclass(frozen=True)
class Metadata:
    overall: Fields
    """The `global` object."""
    captures: list[Fields]


def read_json(member: Member) -> Fields:
    where = member.where
    if member.size > MAX_METADATA_BYTES:
        raise InputError(f"{where}: is over the limit of {MAX_METADATA_BYTES >> 20} MB of metadata.")
    text = decode_text(member.head(member.size), where)
    way_out = "Mend it, or remove it and give the data file with --format and --rate."
    if not text.strip():
        raise InputError(f"{where}: is empty. {way_out}")
    try:
        try:
            return Fields(json.loads(text, strict=False), where)
        except json.JSONDecodeError:
            tidied = _STRING_OR_EXTRA.sub(lambda found: found[1] or " ", text)
            return Fields(json.loads(tidied, strict=False), where)
    except RecursionError:
        raise InputError(f"{where}: is nested deeper than any metadata. {way_out}") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{where}: is not JSON: {error}. {way_out}") from None


def read_metadata(member: Member) -> Metadata:
    top, where = read_json(member), member.where
    captures = top.get("captures") or top.get("capture") or []
    captures = captures if isinstance(captures, list) else [captures]
    if len(captures) > MAX_SEGMENTS:
        raise InputError(f"{where}: is over the limit of {MAX_SEGMENTS:,} capture segments.")
    return Metadata(
        top if top.get("global") is None else Fields(top.get("global"), where),
        [Fields(capture, f"{where}: captures.{index}") for index, capture in enumerate(captures)],
    )


def read_origin(metadata: Metadata, samples: int) -> Origin | None:
    """Return what the `ota` extension says. The run's counts hold only while the samples are all there."""
    overall = metadata.overall
    experiment = overall.text("ota:experiment")
    if experiment is None:
        return None
    version = overall.count("ota:format_version")
    if version not in (None, FORMAT_VERSION):
        raise InputError(
            f"{overall.where}: ota:format_version: is {version}, and this ota reads version "
            f"{FORMAT_VERSION}. Upgrade ota."
        )
    run = Fields(overall.get("ota:run") or {}, overall.where)
    radio = Fields(overall.get("ota:radio") or {}, overall.where)
    status = {key: radio.get(key) for key in ("counters", "warnings", "settings")}
    status["labels"] = overall.get("ota:labels")
    try:
        as_json = json.dumps({key: value for key, value in status.items() if value})
        checked = TypeAdapter(RadioStatus).validate_json(as_json)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{overall.where}: ota:labels or ota:radio is damaged: {first['msg']}.") from None
    is_whole = run.count("samples") == samples
    return Origin(
        experiment,
        overall.get("ota:harq_feedback") is True,
        checked,
        run.count("slots_received") if is_whole else None,
        run.count("slots_lost") if is_whole else None,
        tuple(change for capture in metadata.captures for change in _grants(capture)),
    )


def _grants(capture: Fields) -> list[GrantChange]:
    listed = capture.get("ota:grants") or []
    records = listed if isinstance(listed, list) else [listed]
    return [parse_change(record, f"{capture.where}: ota:grants") for record in records]
