"""The figures held against the limits of TS 38.101-1 for a UE, and of TS 38.104 for a base station."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ota.analysis.transmitter import coherence
from ota.analysis.transmitter.analyzer import Analyzer
from ota.analysis.transmitter.figures import Entry, ripple_db
from ota.analysis.transmitter.names import chain_names, layer_names
from ota.errors import InputError
from ota.experiment.schema import Experiment

UE, BS = "TS 38.101-1", "TS 38.104"
EVM_PERCENT = {"pi/2-BPSK": 30.0, "QPSK": 17.5, "16QAM": 12.5, "64QAM": 8.0, "256QAM": 3.5}
UE_ACLR_DB = {"pc1": 37.0, "pc1.5": 31.0, "pc2": 31.0, "pc3": 30.0}
BS_FREQUENCY_PPM = {"wide-area": 0.05, "medium-range": 0.1, "local-area": 0.1}
UE_FREQUENCY_PPM, BS_ACLR_DB = 0.1, 45.0
UE_ALIGNMENT_NS, BS_ALIGNMENT_NS = 130.0, 65.0
RIPPLE_DB, SHAPED_MIDDLE_RIPPLE_DB, SHAPED_RIPPLE_DB = 4.0, 6.0, 14.0
LOWER_LIMITS = ("aclr_db", "second_aclr_db")


class Reading(NamedTuple):
    where: str
    value: float
    limit: float
    noise_floor: float = np.nan


def device_class(experiment: Experiment) -> str:
    uplink, given = experiment.link == "uplink", experiment.transmitter.device_class
    classes = UE_ACLR_DB if uplink else BS_FREQUENCY_PPM
    if given is not None and given not in classes:
        raise InputError(
            f"transmitter.device_class: {given} is not a class of {'UE' if uplink else 'base station'}, "
            f"which is what sends the {experiment.link}.\nUse {', '.join(classes)}."
        )
    return given or ("pc3" if uplink else "wide-area")


def leakage_limit_dbc(power_dbm: float) -> float:
    """Table 6.4.2.2-1."""
    return -28.0 if power_dbm > 10 else -25.0 if power_dbm >= 0 else -20.0 if power_dbm >= -30 else -10.0


def image_limit_db(power_dbm: float) -> float:
    """Table 6.4.2.3-1."""
    return -28.0 if power_dbm > 10 else -25.0


def conformance(
    analyzer: Analyzer, layers: list[Entry], chains: list[Entry], pairs: Entry | None
) -> list[Entry]:
    """Return a row for each requirement that could be measured, with the layer or chain nearest its limit."""
    experiment = analyzer.plan.experiment
    kind, power_dbm = device_class(experiment), experiment.transmitter.output_power_dbm
    ppm = experiment.carrier.frequency_hz / 1e6 or np.nan

    def of_chains(key: str, limit: float, floor: str = "") -> list[Reading]:
        return [
            Reading(name, np.fmin.reduce(np.ravel(chain[key])), limit, chain["noise_floor"][floor or key])
            for name, chain in zip(chain_names(chains), chains, strict=True)
        ]

    def frequency(limit_ppm: float) -> list[Reading]:
        readings = of_chains("worst_frequency_error_hz", limit_ppm * ppm)
        if analyzer.wiring.antennas is None:
            shared = readings[0]
            readings = [
                shared._replace(where=name, value=shared.value + own)
                for name, layer in zip(layer_names(layers), layers, strict=True)
                for own in [layer["frequency_error_hz"] - chains[0]["frequency_error_hz"]]
            ]
        return [reading._replace(value=abs(reading.value)) for reading in readings]

    occupied = of_chains("occupied_bandwidth_hz", analyzer.channel.hertz)
    if experiment.link == "uplink":
        requirements = [
            (f"{UE} 6.4.1", "frequency_error_hz", frequency(UE_FREQUENCY_PPM)),
            (f"{UE} 6.4.2.1", "evm_percent", _evm(analyzer, layers, "evm_percent")),
            (f"{UE} 6.4.2.1", "dmrs_evm_percent", _evm(analyzer, layers, "dmrs_evm_percent")),
            (
                f"{UE} 6.4.2.2",
                "carrier_leakage_dbc",
                of_chains("carrier_leakage_dbc", leakage_limit_dbc(power_dbm)),
            ),
            (f"{UE} 6.4.2.3", "iq_image_db", of_chains("iq_image_db", image_limit_db(power_dbm))),
            (f"{UE} 6.4.2.4", "flatness_db", _flatness(analyzer, layers, shaped=False)),
            (f"{UE} 6.4.2.4.1", "flatness_db", _flatness(analyzer, layers, shaped=True)),
            (f"{UE} 6.4D.3", "time_alignment_ns", _alignment(analyzer, chains, UE_ALIGNMENT_NS)),
            (f"{UE} 6.4D.4", "relative_phase_deg", _coherence(analyzer, chains, pairs, "phase_deg")),
            (f"{UE} 6.4D.4", "relative_power_db", _coherence(analyzer, chains, pairs, "power_db")),
            (f"{UE} 6.5.1", "occupied_bandwidth_hz", occupied),
            (f"{UE} 6.5.2.4.1", "aclr_db", of_chains("aclr_db", UE_ACLR_DB[kind])),
        ]
    else:
        requirements = [
            (f"{BS} 6.5.1.2", "frequency_error_hz", frequency(BS_FREQUENCY_PPM[kind])),
            (f"{BS} 6.5.2.2", "evm_percent", _evm(analyzer, layers, "evm_percent")),
            (f"{BS} 6.5.3.2", "time_alignment_ns", _alignment(analyzer, chains, BS_ALIGNMENT_NS)),
            (f"{BS} 6.6.2.2", "occupied_bandwidth_hz", occupied),
            (f"{BS} 6.6.3.2", "aclr_db", of_chains("aclr_db", BS_ACLR_DB)),
            (f"{BS} 6.6.3.2", "second_aclr_db", of_chains("second_aclr_db", BS_ACLR_DB, "aclr_db")),
        ]
    return [row for requirement in requirements if (row := _row(*requirement))]


def _row(clause: str, quantity: str, readings: Iterable[Reading]) -> Entry | None:
    sign = -1 if quantity in LOWER_LIMITS else 1
    known = [reading for reading in readings if not np.isnan(reading.value + reading.limit)]
    if not known:
        return None
    worst = max(known, key=lambda reading: sign * (reading.value - reading.limit) / abs(reading.limit))
    passed = bool(sign * (worst.value - worst.limit) <= 0)
    return {"clause": clause, "quantity": quantity, **worst._asdict(), "passed": passed}


def _evm(analyzer: Analyzer, layers: list[Entry], key: str) -> Iterator[Reading]:
    """A layer that is missing from a recording with a channel for each antenna fails, with no value."""
    finest = 2.5 if analyzer.plan.experiment.carrier.frequency_hz <= 4.2e9 else 2.8
    silent = analyzer.wiring.combiner.shape[1] >= analyzer.plan.antennas
    for name, layer in zip(layer_names(layers), layers, strict=True):
        value = np.inf if silent and np.isnan(layer[key]) else layer[key]
        limit = EVM_PERCENT.get(layer["modulation"], finest)
        yield Reading(name, value, limit, layer["noise_floor"][key])


def _flatness(analyzer: Analyzer, layers: list[Entry], shaped: bool) -> Iterator[Reading]:
    """The band's edge is not known, so the limit is that of range 1."""
    plan = analyzer.plan
    for layer, name, entry in zip(plan.received_layers, layer_names(layers), layers, strict=True):
        if bool(plan.ues[layer.ue].shaping) != shaped:
            continue
        floor = entry["noise_floor"]["flatness_db"]
        yield Reading(name, entry["flatness_db"], SHAPED_RIPPLE_DB if shaped else RIPPLE_DB, floor)
        for part in plan.grants_of(layer.ue)[0].layout.parts if shaped else ():
            quarter = len(part.subcarriers) // 4
            middle = analyzer.evm.response_db[plan.layers.index(layer), part.subcarriers[quarter:-quarter]]
            yield Reading(f"{name}, middle half", ripple_db(middle), SHAPED_MIDDLE_RIPPLE_DB, floor)


def _pairs(analyzer: Analyzer, coherent_only: bool) -> Iterator[tuple[int, int, str]]:
    """Yield the pairs of chains that belong to one transmitter."""
    antennas = [] if analyzer.wiring.antennas is None else analyzer.wiring.antennas.tolist()
    for (first, one), (second, other) in combinations(enumerate(antennas), 2):
        for ue in analyzer.plan.ues:
            groups = dict(zip(ue.antennas, ue.antenna_oscillators, strict=True))
            both = one != other and one in groups and other in groups
            if both and (not coherent_only or groups[one] == groups[other]):
                yield first, second, f"antennas {one} and {other}"
                break


def _alignment(analyzer: Analyzer, chains: list[Entry], limit: float) -> Iterator[Reading]:
    for first, second, name in _pairs(analyzer, coherent_only=False):
        apart_ns = abs(chains[first]["delay_ns"] - chains[second]["delay_ns"])
        yield Reading(name, apart_ns, limit, chains[second]["noise_floor"]["delay_ns"])


def _coherence(analyzer: Analyzer, chains: list[Entry], pairs: Entry | None, key: str) -> Iterator[Reading]:
    """The requirement holds between the antennas that the experiment's precoding takes to be coherent."""
    changes = getattr(analyzer.coherence, key)
    limit = coherence.MAX_PHASE_DEG if key == "phase_deg" else coherence.MAX_POWER_DB
    if pairs is not None:
        for first, second, name in _pairs(analyzer, coherent_only=True):
            yield Reading(
                name, changes[first, second], limit, chains[second]["noise_floor"][f"relative_{key}"]
            )
