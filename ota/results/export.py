"""A run's results for NumPy, MATLAB and spreadsheets."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ota.array_files import HDF5_SUFFIXES, Large, Rows, write_arrays
from ota.arrays import Complex, Index
from ota.channel.snapshots import shaping_gains
from ota.errors import InputError
from ota.files import json_line
from ota.nr.port_tables import codewords_of
from ota.plan.grant import Layer
from ota.plan.schedule import Schedule, has_one_precoder
from ota.results.header import FORMAT_VERSION
from ota.results.run import Run, pad_positions
from ota.results.soundings import sounded
from ota.results.statistics import decibels
from ota.results.tables import write_csv
from ota.rx.result import SlotResult

CSV_COLUMNS = (
    *("index", "slot", "start_sample", "ue", "layer", "port", "cdm_group", "codeword", "ptrs_port"),
    *("sinr_db", "evm_percent", "power_db", "delay_ns", "nmse_db", "crc_ok", "cfo_hz", "clock_ppm"),
    *("evm_reference", "name", "radio", "labels", "format_version", "time_s", "capture"),
)
GRANT_KEYS = "rank", "tpmi", "mcs"
GAINS = "tx_gain_db", "rx_gain_db", "tx_scale"
AXES = {
    **dict.fromkeys(("h", "ls"), "slot rx port dmrs_position subcarrier"),
    **dict.fromkeys(("slot", "index", "start_sample", "time_s", "capture", "cfo_hz"), "slot"),
    **dict.fromkeys(("port", "ue", "path_gain_db"), "port"),
    "noise_power": "slot rx",
    "dmrs_symbol": "slot dmrs_position",
    **{name: name for name in ("subcarrier", "delay_ns", "shift_hz")},
    "delay_profile": "port delay_ns",
    "doppler_spectrum": "port shift_hz",
    "precoder": "tx port subcarrier",
    "beams": "slot tx port prb",
    **dict.fromkeys(GRANT_KEYS, "slot port"),
    "srs_h": "sounding rx srs_port srs_subcarrier",
    **{f"srs_{name}": "sounding" for name in ("slot", "start_sample", "time_s", "cfo_hz")},
    **dict.fromkeys(("srs_ue", "srs_port"), "srs_port"),
    "srs_noise_power": "sounding rx",
    "srs_subcarrier": "srs_subcarrier",
}


def export(run: Run, out: Path, raw: bool = False, curves: Callable[[], Mapping[str, Any]] = dict) -> str:
    """Write the format that the suffix of `out` names, and return what was written, in words.

    `raw` adds the least-squares estimates, and `curves` gives those of the run's sounding.
    """
    suffix = out.suffix.lower()
    if suffix == ".csv" and not raw:
        write_csv(out, _rows(run), CSV_COLUMNS + GRANT_KEYS * run.experiment.is_adaptive)
        return f"a row for each of {run.summary['slots_received']} slots and {len(run.header.ports)} ports"
    if suffix not in (".npz", ".mat", *HDF5_SUFFIXES):
        table = "" if raw else ", .csv for a table"
        raise InputError(f"{out}: the suffix must name the format: .h5, .npz or .mat for the channel{table}.")
    if raw and not has_one_precoder(run.plan):
        raise InputError(f"--raw: {run.path} has no DMRS ports that stay the same. Leave it out.")
    shape, variables = _describe_channel(run)
    large = dict.fromkeys(("h", "ls") if raw else ("h",), Large(shape))
    told = f"{' and '.join(large)}[slot, rx, port, dmrs_symbol, subcarrier] of shape {shape}"
    rows = _channel_slots(run, shape, raw)
    if (by_srs := sounded(run)) is not None:
        srs_shape, srs = _describe_channel(by_srs)
        large["srs_h"] = Large((*srs_shape[:3], srs_shape[4]))
        variables |= {name: srs[name[4:]] for name in AXES if name.startswith("srs_") and name != "srs_h"}
        srs_rows = _channel_slots(by_srs, srs_shape, raw=False)
        rows = chain(rows, ((row, {"srs_h": arrays["h"][:, :, :, 0]}) for row, arrays in srs_rows))
        told += f", and srs_h[sounding, rx, port, subcarrier] of shape {large['srs_h'].shape}"
    variables |= _granted(run, variables["index"]) | _beams(run, variables["start_sample"], variables["slot"])
    write_arrays(out, {**variables, **curves()}, large, rows, AXES)
    return told


def _granted(run: Run, kept: Index) -> dict[str, Index]:
    """Return a closed loop's grant for each kept slot and port; -1 for none."""
    if not run.experiment.is_adaptive:
        return {}
    wanted = set(kept.tolist())
    grants = [
        [_layer_grant(result, layer) for layer in run.header.ports]
        for index, (result, _) in enumerate(run.results())
        if index in wanted
    ]
    return {key: np.array([[own.get(key, -1) for own in slot] for slot in grants]) for key in GRANT_KEYS}


def _beams(run: Run, starts: Index, slots: Index) -> dict[str, Complex]:
    """Return the learnt beams of each kept slot, if the run has them: [slot, antenna, port, PRB]."""
    changes = run.grant_changes() if run.experiment.learns_beams else []
    if not any(change.beams for change in changes):
        return {}
    schedule = Schedule(run.plan, changes)
    sent = (schedule.as_sent(schedule.at(*place)) for place in zip(starts, slots, strict=True))
    return {"beams": np.array([plan.received_ues[0].precoder.transpose(1, 2, 0) for plan in sent])}


def _layer_grant(result: SlotResult, layer: Layer) -> dict[str, int]:
    """Return what a slot's grant says of a layer; nothing if it does not have that layer."""
    for grant in result.grants:
        if grant.ue == layer.ue and layer.layer < grant.rank:
            codeword = int(codewords_of(grant.rank) == 2 and layer.layer >= grant.rank // 2)
            mcs = grant.mcs if isinstance(grant.mcs, int) else grant.mcs[codeword]
            tpmi = {} if grant.tpmi is None else {"tpmi": grant.tpmi}
            return {"rank": grant.rank, "mcs": mcs, "codeword": codeword, **tpmi}
    return {}


class Clock:
    """Tells the time of a sample, though the count of samples runs on across the pauses between captures."""

    def __init__(self, run: Run) -> None:
        self._rate_hz, captures = run.header.sample_rate_hz, run.captures()
        # A run that counted several captures and listed none cannot say where they began.
        self._is_known = bool(captures) or run.summary["radio_settings"].get("captures", 0) in (0, 1)
        if not captures or captures[0][0] > 0:
            captures.insert(0, (0, None))
        self._starts = np.array([start for start, _ in captures])
        stamps = np.array([time_s for _, time_s in captures], float)
        self.origin_s = float(stamps[0])
        """Since 1970; NaN if not known."""
        self._times_s = np.r_[0, stamps[1:] - stamps[0]]

    def __call__(self, sample: int) -> tuple[float, int]:
        """Return the seconds since the run's first sample and the capture's number, or else NaN and -1."""
        if not self._is_known:
            return np.nan, -1
        capture = max(int(np.searchsorted(self._starts, sample, "right")) - 1, 0)
        return float(self._times_s[capture] + (sample - self._starts[capture]) / self._rate_hz), capture


def _describe_channel(run: Run) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Return the shape of h and every other variable."""
    header, summary, clock = run.header, run.summary, Clock(run)
    slots = [
        (kept.index, kept.slot, kept.start_sample, kept.cfo_hz, kept.dmrs_positions, kept.noise_power)
        for kept in run.details()
    ]
    if not slots:
        raise run.no_channel()
    index, slot, start_sample, cfo_hz, positions, noise_power = zip(*slots, strict=True)
    time_s, capture = zip(*map(clock, start_sample), strict=True)
    most = max(map(len, positions))
    shape = (len(slots), len(noise_power[0]), len(header.ports), most, len(header.allocated_subcarriers))
    gains = {name: summary["radio_settings"].get(name) for name in GAINS}
    return shape, {
        "start_sample": np.array(start_sample, dtype=np.int64),
        "time_s": np.array(time_s),
        "capture": np.array(capture),
        "index": np.array(index),
        "slot": np.array(slot),
        "cfo_hz": np.array(cfo_hz),
        "noise_power": np.array(noise_power),
        "dmrs_symbol": np.array([[*symbols, *[-1] * (most - len(symbols))] for symbols in positions]),
        "subcarrier": np.array(header.allocated_subcarriers),
        "ue": np.array([layer.ue for layer in header.ports]),
        "port": np.array([layer.port for layer in header.ports]),
        "path_gain_db": np.array([port.get("path_gain_db") for port in summary["ports"]], float),
        **{name: float(gain) if isinstance(gain, int | float) else np.nan for name, gain in gains.items()},
        "origin_s": clock.origin_s,
        "sample_rate_hz": header.sample_rate_hz,
        "scs_hz": 1e3 * header.scs_khz,
        "prbs": header.prbs,
        "frequency_hz": header.frequency_hz,
        "radio": header.radio,
        "labels": "; ".join(summary["labels"]),
        **_planned(run),
        "format_version": FORMAT_VERSION,
    }


def _planned(run: Run) -> dict[str, Any]:
    """Return what the stored experiment tells. One that no longer compiles must not cost the export."""
    try:
        precoder = _precoder(run)[..., run.header.allocated_subcarriers]
        return {
            **({"precoder": precoder} if has_one_precoder(run.plan) else {}),
            "extended_cp": int(run.plan.ofdm.extended_cp),
            "tags": json_line(run.experiment.tags).decode().strip(),
        }
    except InputError:
        return {}


def _precoder(run: Run) -> Complex:
    """Return all that the transmitter puts between a port and the antennas, [antenna, port, subcarrier]."""
    plan = run.plan
    weights = np.zeros((plan.antennas, len(plan.received_layers), plan.ofdm.subcarriers), np.complex64)
    for port, layer in enumerate(plan.received_layers):
        ue = plan.ues[layer.ue]
        weights[ue.antennas, port] = np.repeat(ue.precoder[:, :, layer.layer].T, 12, axis=1)
    return weights * shaping_gains(plan)


def _channel_slots(run: Run, shape: tuple[int, ...], raw: bool) -> Rows:
    from ota.results.least_squares import LeastSquares

    subcarriers, least_squares = (
        np.array(run.header.allocated_subcarriers),
        LeastSquares(run.plan) if raw else None,
    )
    for row, kept in zip(range(shape[0]), run.details(), strict=False):
        if raw and kept.pilots is None:
            raise InputError(
                f"{run.path}: kept no pilots, so it has no raw estimates.\n"
                "Repeat the run, or analyze its recording again."
            )
        arrays = {"h": kept.h} | ({"ls": least_squares(kept)} if least_squares else {})
        yield row, {name: pad_positions(h[..., subcarriers], shape[3])[None] for name, h in arrays.items()}


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    header, clock = run.header, Clock(run)
    whole_run = {
        "name": header.name,
        "radio": header.radio,
        "labels": "; ".join(run.summary["labels"]),
        "format_version": FORMAT_VERSION,
    }
    layers: list[dict[str, Any]] = [asdict(layer) | whole_run for layer in header.ports]
    schedule = Schedule(run.plan, run.grant_changes()) if run.experiment.is_adaptive else None
    for index, (result, nmse) in enumerate(run.results()):
        passed = {(block.ue, block.codeword): block.crc_ok for block in result.blocks}
        with np.errstate(divide="ignore", invalid="ignore"):
            nmse_db = None if nmse is None else decibels(nmse[0] / nmse[1])
        time_s, capture = clock(result.start_sample)
        sent = schedule.plan_at(result.start_sample, result.slot) if schedule else None
        for port, layer in enumerate(layers):
            if sent:
                if not (granted := _layer_grant(result, header.ports[port])):
                    continue
                layer = layer | asdict(sent.ues[layer["ue"]].layers[layer["layer"]]) | granted
            yield layer | {
                "index": index,
                "slot": result.slot,
                "start_sample": result.start_sample,
                "time_s": time_s,
                "capture": capture,
                "sinr_db": result.port_sinr_db[port],
                "evm_percent": result.port_evm_percent[port],
                "power_db": result.port_power_db[port],
                "delay_ns": np.float32(1e9 * result.port_delay_s[port]),
                "nmse_db": None if nmse_db is None else np.float32(nmse_db[port]),
                "crc_ok": passed.get((layer["ue"], layer["codeword"])),
                "cfo_hz": result.cfo_hz,
                "clock_ppm": result.clock_ppm,
                "evm_reference": result.evm_reference if result.evm_percent >= 0 else None,
            }
