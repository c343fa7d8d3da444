"""The frame that the UEs share: its sampling, its TDD pattern and its SS blocks."""

from functools import lru_cache

import numpy as np

from ota.errors import InputError
from ota.experiment.carrier import CarrierSection, SsbSection
from ota.experiment.schema import Experiment
from ota.nr import ssb
from ota.nr.ofdm import Numerology
from ota.plan.grant import Signal

# The normal prefix, 144/2048 of the FFT, is a whole number of samples only at multiples of this.
_FFT_STEP = 128
_MAX_FFT_SIZE = 32768
_DEFAULT_CASES = {15: "A", 30: "C", 120: "D"}


@lru_cache(maxsize=8)  # A closed loop compiles many plans on one carrier.
def numerology(carrier: CarrierSection) -> Numerology:
    extended = carrier.cyclic_prefix == "extended"
    compensated = carrier.frequency_hz if carrier.phase_compensation else 0.0
    return Numerology(carrier.scs_khz, carrier.prbs, _fft_size(carrier), extended, compensated)


def _fft_size(carrier: CarrierSection) -> int:
    subcarriers, scs_hz = 12 * carrier.prbs, 1000 * carrier.scs_khz
    if carrier.sample_rate_hz is None:
        return max(_FFT_STEP, 1 << (subcarriers - 1).bit_length())
    size = carrier.sample_rate_hz / scs_hz
    usable = range(-(-subcarriers // _FFT_STEP) * _FFT_STEP, _MAX_FFT_SIZE + 1, _FFT_STEP)
    nearest = sorted(usable, key=lambda candidate: abs(candidate - size))[:2]
    if abs(nearest[0] - size) < 1e-6:
        return nearest[0]
    if size < subcarriers:
        reason = f"is too low for {carrier.prbs} PRBs at {carrier.scs_khz} kHz"
    elif size > _MAX_FFT_SIZE:
        reason = f"needs an FFT of more than {_MAX_FFT_SIZE} points, which is the limit"
    else:
        reason = "gives symbols and cyclic prefixes that are not whole samples (TS 38.211 5.3.1)"
    rates = " or ".join(f"{candidate * scs_hz / 1e6:g}e6" for candidate in sorted(nearest))
    raise InputError(
        f"carrier.sample_rate_hz: {carrier.sample_rate_hz / 1e6:.9g} MS/s {reason}.\n"
        f"Use a multiple of {_FFT_STEP} times the subcarrier spacing, such as {rates}, or remove the key."
    )


def slots_with_room(experiment: Experiment, ofdm: Numerology, wanted: range) -> list[int]:
    """Return the slots of the frame in which the TDD pattern gives the link all these symbols."""
    usable = _link_symbols(experiment, ofdm)
    return [slot for slot, symbols in enumerate(usable) if wanted[0] in symbols and wanted[-1] in symbols]


def _link_symbols(experiment: Experiment, ofdm: Numerology) -> list[range]:
    """Return the symbols of each slot in the frame that belong to the experiment's link (TS 38.213 11.1)."""
    tdd, symbols = experiment.tdd, ofdm.symbols_per_slot
    if tdd is None:
        return [range(symbols)] * ofdm.slots_per_frame
    pattern = tdd.pattern.upper()
    if ofdm.slots_per_frame % len(pattern):
        raise InputError(
            f"tdd.pattern: {len(pattern)} slots do not repeat within a frame of {ofdm.slots_per_frame}.\n"
            f"Use a length that divides {ofdm.slots_per_frame}."
        )
    if "S" in pattern and tdd.downlink_symbols + tdd.uplink_symbols > symbols:
        raise InputError(
            f"tdd.downlink_symbols: {tdd.downlink_symbols} downlink and {tdd.uplink_symbols} uplink symbols "
            f"do not fit in a special slot of {symbols}.\nUse fewer."
        )
    if experiment.link == "downlink":
        usable = {"D": range(symbols), "S": range(tdd.downlink_symbols), "U": range(0)}
    else:
        usable = {"D": range(0), "S": range(symbols - tdd.uplink_symbols, symbols), "U": range(symbols)}
    return [usable[letter] for letter in pattern] * (ofdm.slots_per_frame // len(pattern))


def ss_blocks(experiment: Experiment, ofdm: Numerology) -> tuple[tuple[Signal, ...], ...]:
    """Return the SS blocks of each slot in the frame, which antenna 0 sends."""
    section = experiment.ssb
    if section is None:
        return ((),) * ofdm.slots_per_frame
    case = _ssb_case(experiment, section)
    candidates = section.max_blocks or ssb.max_blocks(
        case, experiment.carrier.frequency_hz, unpaired=experiment.tdd is not None
    )
    if (candidates == 64) != (case == "D"):
        raise InputError(
            f"ssb.max_blocks: case {case} does not have {candidates} candidates (TS 38.213 4.1).\n"
            "Use 4 or 8 with cases A to C, and 64 with case D."
        )
    if max(section.indices) >= candidates:
        raise InputError(
            f"ssb.indices: there is no candidate {max(section.indices)}, since case {case} has {candidates} "
            f"on this carrier (TS 38.213 4.1).\nUse 0 to {candidates - 1}."
        )
    first_subcarrier = _ssb_subcarrier(section, ofdm)
    usable = _link_symbols(experiment, ofdm)
    blocks: list[tuple[Signal, ...]] = [()] * ofdm.slots_per_frame
    for half_frame in range(10 // section.period_ms):
        for index in sorted(set(section.indices)):
            slot, symbol = divmod(ssb.first_symbol(case, index), 14)
            slot += half_frame * ofdm.slots_per_frame // 2
            if symbol + ssb.SYMBOLS - 1 not in usable[slot]:
                raise InputError(
                    f"ssb.indices: block {index} falls in slot {slot}, on symbols that tdd.pattern does not "
                    "give to the downlink (TS 38.213 11.1).\nChoose another block or pattern."
                )
            values = ssb.block(experiment.carrier.cell_id, ssb.dmrs_index(index, half_frame, candidates))
            values *= np.float32(10 ** (section.power_db / 20))
            starts = (symbol + np.arange(ssb.SYMBOLS)) * ofdm.subcarriers + first_subcarrier
            elements = np.add.outer(starts, np.arange(ssb.SUBCARRIERS)).ravel()
            blocks[slot] += (Signal("ssb", range(1), elements, values.reshape(1, -1)),)
    return tuple(blocks)


def _ssb_case(experiment: Experiment, section: SsbSection) -> str:
    carrier = experiment.carrier
    if experiment.link != "downlink":
        raise InputError('ssb: only a base station sends SS blocks.\nSet link = "downlink", or remove [ssb].')
    if carrier.scs_khz not in _DEFAULT_CASES or carrier.cyclic_prefix == "extended":
        raise InputError(
            "ssb: there is no SS block at 60 kHz or with the extended prefix (TS 38.211 7.4.3.1).\n"
            "Use carrier.scs_khz = 15, 30 or 120 with the normal prefix, or remove [ssb]."
        )
    case = section.case or _DEFAULT_CASES[carrier.scs_khz]
    if ssb.CASE_SCS_KHZ[case] != carrier.scs_khz:
        raise InputError(
            f"ssb.case: case {case} is for {ssb.CASE_SCS_KHZ[case]} kHz, and the carrier has "
            f"{carrier.scs_khz} (TS 38.213 4.1).\nUse case {_DEFAULT_CASES[carrier.scs_khz]}."
        )
    return case


def _ssb_subcarrier(section: SsbSection, ofdm: Numerology) -> int:
    spare_prbs = (ofdm.subcarriers - ssb.SUBCARRIERS - section.subcarrier_offset) // 12
    if spare_prbs < 0:
        raise InputError(
            "ssb: an SS block takes 20 PRBs, or 21 with a subcarrier offset, "
            f"and the carrier has {ofdm.prbs}.\n"
            "Widen carrier.prbs, or remove [ssb]."
        )
    first_prb = spare_prbs // 2 if section.first_prb is None else section.first_prb
    if first_prb > spare_prbs:
        raise InputError(
            f"ssb.first_prb: a block that starts at PRB {first_prb} ends outside the carrier.\n"
            f"Use 0 to {spare_prbs}."
        )
    return 12 * first_prb + section.subcarrier_offset
