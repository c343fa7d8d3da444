"""From a recording with unknown settings to an experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ota.analysis.detect import describe, search
from ota.analysis.detect.centre import Tuned
from ota.analysis.detect.differences import differences
from ota.analysis.detect.scrambling import GoldDmrs
from ota.analysis.detect.search import FoundGrant, Sighting
from ota.analysis.detect.settings import Setting, Settings, document_of, flattened, in_file_order, toml_text
from ota.analysis.detect.summary import agreement, outline_of, sentences
from ota.errors import InputError, RunError
from ota.experiment.loader import ExperimentSource, load_experiment
from ota.experiment.overrides import Overrides
from ota.files import replacing
from ota.pipeline import trial
from ota.pipeline.excerpt import Excerpt, at_rate, strongest_excerpt
from ota.plan.frame import Plan
from ota.recordings.reader import Paths, open_recording
from ota.recordings.recording import Hints, Recording
from ota.rx.result import SlotResult
from ota.rx.sync import diagnosis, survey

FORMAT_VERSION = 1
MAX_RATE_HZ = 2e9
MAX_OTHER_GRANTS = 20
TRY_DETECT = "`ota detect` finds a grant's settings from the samples alone."

_CHECKED_SLOTS = 4
_POOR_EVM_PERCENT = 30.0
_FREQUENCIES_TRIED = 3
_NOMINAL_RATE_HZ = 61.44e6
"""Sizes the excerpt of a recording that states no rate."""
_REPLACED_BY = {
    "ue.0.dci_value": ("ue.0.ports", "dmrs.cdm_groups_without_data"),
    "ue.0.prb_set": ("ue.0.first_prb", "ue.0.prbs"),
    "ue.0.first_prb": ("ue.0.prb_set",),
    "ue.0.prbs": ("ue.0.prb_set",),
    "ue.0.ptrs.mcs_thresholds": ("ue.0.ptrs.time_density",),
    "ue.0.ptrs.prb_thresholds": (
        "ue.0.ptrs.frequency_density",
        "ue.0.ptrs.groups",
        "ue.0.ptrs.samples_per_group",
    ),
}
"""A given key, and the found ones that would say the same twice."""


def detect(
    recording: Paths,
    experiment: ExperimentSource = None,
    *,
    format: str | None = None,
    rate: float | str | None = None,
    channels: int | None = None,
    center: float | str | None = None,
    variable: str | None = None,
    header_bytes: int | None = None,
    conjugate: bool = False,
    skip_nans: bool = False,
    overrides: Overrides = (),
    out: str | Path | None = None,
) -> dict[str, Any]:
    """Find a grant's settings as `ota detect` does, and return what its --json prints.

    The key "experiment" of the result is one that `analyze` takes.

    Args:
        recording: as for `analyze`, like the keywords that describe the file.
        experiment: the keys that are known. They are kept, and choose among several grants.
        out: the experiment file to write, with a comment on each key.

    Raises:
        InputError: the recording or the experiment cannot be used.
        RunError: no grant was found.
    """
    given = _given(experiment, overrides)
    path = None if out is None else Path(out).expanduser()
    if path is not None and path.suffix.lower() != ".toml":
        raise InputError(f"{path}: an experiment is written there. End the name in .toml.")
    with open_recording(
        recording, Hints.parse(format, rate, channels, center, variable, header_bytes)
    ) as opened:
        sought = _seek(opened, given, conjugate, skip_nans)
        if (grant := sought.grant) is None:
            raise _failure(opened, sought)
    found = describe.describe(grant, sought.tuned, given)
    if sought.rate_hz is None:
        why = "the file states no rate; this one fits the prefixes and the slots' numbers"
        found["carrier.sample_rate_hz"] = Setting(grant.burst.grid.ofdm.sample_rate_hz, "assumed", why)
    settings, plan, warnings = _merged(grant, found, given)
    if grant.is_paired:
        warnings.append("Another grant has the same PRBs and symbols, and counts as noise in this one's EVM.")
    if "ue.0.rnti" in given or (settings["link"].value == "downlink" and not grant.ptrs):
        settings = _with_decoding(grant, settings, warnings)
    settings = in_file_order(settings)
    summary = _summary(opened, sought, grant, conjugate)
    summary |= _checked(grant, settings, warnings) | {"experiment": document_of(settings)}
    summary["settings"] = {key: asdict(setting) for key, setting in settings.items()}
    summary |= {"warnings": [*opened.notes, *warnings], "non_standard": list(plan.non_standard)}
    summary["file"] = None if path is None else str(path)
    if path is not None:
        with replacing(path) as partial:
            remarks = [*sentences(summary), *(f"Warning: {warning}" for warning in summary["warnings"])]
            partial.write_text(toml_text(settings, remarks), encoding="utf-8")
    return summary


def fits_badly(results: Sequence[SlotResult]) -> bool:
    """Say whether slots that were received call for `explain`."""
    blocks = [block.crc_ok for result in results for block in result.blocks]
    if not results or any(blocks) or results[-1].evm_reference == "sent":
        return False
    return (
        bool(blocks) or trial.is_misfit(results) or trial.evm_and_prediction(results)[0] > _POOR_EVM_PERCENT
    )


def explain(
    recording: Recording,
    plan: Plan,
    conjugate: bool = False,
    skip_nans: bool = False,
    is_locked: bool = False,
) -> list[str]:
    """Return the settings of a plan that a recording contradicts, or else a pointer to `ota detect`."""
    experiment = plan.experiment
    pointer = [TRY_DETECT] * is_locked  # With no lock, the diagnosis has its own.
    if (
        len(experiment.ue) > 1
        or plan.ues[0].pattern.is_custom
        or experiment.ue[0].frequency_hopping != "none"
    ):
        return pointer
    given = flattened(experiment.model_dump(mode="json")) | {
        "carrier.sample_rate_hz": plan.ofdm.sample_rate_hz
    }
    try:
        sought = _seek(recording, given, conjugate, skip_nans)
    except InputError:
        return pointer
    if sought.grant is None:
        return pointer
    ue, sighting = plan.ues[0], sought.grant.sighting
    is_other = isinstance(sighting.dmrs, GoldDmrs) and sighting.dmrs.low // 2 not in ue.scrambling_ids
    if is_locked and is_other and not ue.transform_precoding:
        return []  # The receiver found the plan's DMRS, so this is a neighbour's.
    differing = differences(plan, sought.grant, describe.describe(sought.grant, sought.tuned, given))
    return (
        [*differing, "`ota detect` writes an experiment with what the samples show."]
        if differing
        else pointer
    )


def _given(experiment: ExperimentSource, overrides: Overrides) -> dict[str, Any]:
    loaded = load_experiment({} if experiment is None else experiment, overrides)
    if len(loaded.ue) > 1:
        raise InputError("ue: one grant is detected at a time. Keep one [[ue]] in the partial experiment.")
    return flattened(loaded.model_dump(mode="json", exclude_unset=True))


@dataclass(frozen=True)
class _Sought:
    excerpt: Excerpt
    rate_hz: float | None
    tuned: Tuned
    grant: FoundGrant | None = None
    others: tuple[Sighting, ...] = ()


def _seek(recording: Recording, given: Mapping[str, Any], conjugate: bool, skip_nans: bool) -> _Sought:
    rate_hz = recording.rate_hz or given.get("carrier.sample_rate_hz")
    if rate_hz and rate_hz > MAX_RATE_HZ:
        raise InputError(
            f"{recording.name}: its sample rate is over the limit of 2 GHz for detection. Check --rate."
        )
    excerpt = strongest_excerpt(recording, rate_hz or _NOMINAL_RATE_HZ, conjugate, skip_nans)
    tuned = Tuned(
        excerpt.segment.center_hz or None, given.get("carrier.frequency_hz"), given.get("carrier.prbs")
    )
    samples = excerpt.samples
    if rate_hz:
        options = [(rate_hz, *numerology) for numerology in search.NUMEROLOGIES]
    else:
        size = round((survey.prefix_lag(samples, _NOMINAL_RATE_HZ) or 0) / search.FFT_STEP) * search.FFT_STEP
        wanted = given.get("carrier.scs_khz")
        options = [
            (1e3 * khz * size, khz, extended)
            for khz, extended in search.NUMEROLOGIES
            if wanted in (None, khz)
        ]
    sightings = search.find_sightings(
        samples, options, not conjugate, lambda new: at_rate(samples, rate_hz or new, new)
    )
    sightings.sort(key=lambda sighting: -agreement(sighting, given))
    for sighting in sightings[:3]:
        others = tuple(other for other in sightings if other is not sighting)
        if grant := search.examine(sighting, others, tuned, given):
            return _Sought(excerpt, rate_hz, tuned, grant, others)
    return _Sought(excerpt, rate_hz, tuned)


def _merged(grant: FoundGrant, found: Settings, given: Mapping[str, Any]) -> tuple[Settings, Plan, list[str]]:
    """Lay the given keys over the found ones. The samples overrule the standard's rules, not the user."""
    dropped = {key for name in given for key in _REPLACED_BY.get(name, ())}
    dropped |= {section for section in ("tdd", "ue.0.ptrs") if any(key.startswith(section) for key in given)}
    settings = {key: setting for key, setting in found.items() if key not in dropped}
    settings |= {
        key: Setting(value, "given")
        for key, value in given.items()
        if value != {} or not any(name.startswith(f"{key}.") for name in found)
    }
    if any(key.startswith("ue.0.ptrs.") for key in settings):
        settings.pop("ue.0.ptrs", None)
    try:
        plan = trial.plan_of(settings)
    except InputError as error:
        settings = {"strict": Setting(False, "assumed", str(error).splitlines()[0])} | settings
        try:
            plan = trial.plan_of(settings)
        except InputError:
            if not given:
                raise RunError(f"A grant was found that no experiment describes: {error}") from None
            seen = ", ".join(
                f"{key} = {found[key].value}"
                for key in given
                if key in found and found[key].value != given[key]
            )
            raise InputError(
                f"The given keys do not fit what was found ({seen}). Leave them out.\n{error}"
            ) from None
    return settings, plan, differences(plan, grant, found) if given else []


def _with_decoding(grant: FoundGrant, settings: Settings, warnings: list[str]) -> Settings:
    """A downlink's system information has a known RNTI, which is worth a try."""
    is_given = settings["ue.0.rnti"].source == "given"
    if not grant.modulations or not (is_given or grant.modulations[0].order == 2):
        return settings
    rnti = {} if is_given else {"ue.0.rnti": Setting(trial.SI_RNTI, "found")}
    # QAM looks the same turned by a quarter, so frequencies that the phases cannot tell apart differ in CRC.
    first, *others = (centre for centres in grant.centres for centre in centres)
    others = [
        other for other in others if other.offset == first.offset and other.is_stated == first.is_stated
    ]
    for centre in [first, *others[:_FREQUENCIES_TRIED]]:
        values = {
            "carrier.frequency_hz": centre.frequency_hz,
            "carrier.phase_compensation": centre.is_compensated,
        }
        keys = {
            key: replace(settings[key], value=value)
            for key, value in values.items()
            if settings[key].source == "assumed"
        }
        if (keys or centre is first) and (decoding := trial.with_mcs(grant, settings | rnti | keys)):
            return decoding | {key: setting for key, setting in settings.items() if setting.source == "given"}
    if is_given:
        warnings.append(
            "No MCS passes the CRC with this RNTI. Check it, and give what else is known: the UE's "
            "data_scrambling_id, rv, overhead and order of ports. The SINR may also be too low."
        )
    return settings


def _checked(grant: FoundGrant, settings: Settings, warnings: list[str]) -> dict[str, float | None]:
    results = trial.receive(grant, settings | {"receiver.decode": Setting(False, "assumed")}, _CHECKED_SLOTS)
    if not results:
        warnings.append("The receiver does not lock with these settings, so some of them are probably wrong.")
        return {"evm_percent": None}
    evm, predicted = trial.evm_and_prediction(results)
    if trial.is_misfit(results):
        warnings.append(
            f"The EVM is {evm:.1f}%, where the DMRS predicts {predicted:.1f}%. A setting may be wrong, "
            "another signal may share the grant, or the channel may change within a slot."
        )
    return {"evm_percent": None if np.isnan(evm) else round(evm, 3)}


def _summary(recording: Recording, sought: _Sought, grant: FoundGrant, conjugate: bool) -> dict[str, Any]:
    grid, outline = grant.burst.grid, grant.burst.outline
    rate_hz = sought.rate_hz or grid.ofdm.sample_rate_hz
    start = grid.slot_starts[outline.slots[0]] * rate_hz / grid.ofdm.sample_rate_hz
    is_certain = getattr(grant.sighting.dmrs, "is_inversion_certain", True)
    return {
        "format_version": FORMAT_VERSION,
        "recording": recording.name,
        "labels": recording.origin.status.labels if recording.origin else [],
        "inverted": conjugate or grant.sighting.is_inverted if is_certain else None,
        "offset_hz": round(describe.carrier_offset_hz(grant), 1),
        "cfo_hz": round(describe.carrier_cfo_hz(grant, sought.tuned), 1),
        "slot": int(grid.slot_numbers[outline.slots[0]]) if describe.are_slots_numbered(grant) else None,
        "start_sample": sought.excerpt.segment.start + round(float(start)),
        "slots_seen": len(outline.slots),
        "modulation": [
            describe.MODULATIONS[each.order] if each.is_seen else None for each in grant.modulations
        ]
        or [None],
        "other_grants": [outline_of(other) for other in sought.others[:MAX_OTHER_GRANTS]],
    }


def _failure(recording: Recording, sought: _Sought) -> RunError:
    headline = f"{recording.name}: no NR grant found."
    if sought.rate_hz is None:
        return RunError(f"{headline}\nThe file states no sample rate. Give it with --rate.")
    findings = diagnosis.examine(sought.excerpt.samples * sought.excerpt.peak, sought.rate_hz)
    findings.advice += [
        *recording.notes,
        "A grant needs a standard DMRS on 4 adjacent PRBs, well above the noise, in a whole slot.",
        "Check the sample rate. For a downlink with no traffic, `ota analyze --ssb` finds the cell.",
    ]
    return RunError(findings.text(headline))
