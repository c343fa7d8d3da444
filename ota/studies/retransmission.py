"""Blocks that are sent a second time, a frame later, with another rank, port order or precoder.

A plan has one grant for each UE, so the two transmissions are two runs through the same seeded channel.
"""

from dataclasses import replace

import numpy as np

from ota.arrays import Complex, Real
from ota.errors import InputError
from ota.pipeline.source import LocalSource
from ota.plan.frame import Plan
from ota.radio.loopback import Loopback
from ota.results.tally import NON_STANDARD
from ota.rx.decoding.ldpc_decoder import Soft
from ota.rx.decoding.llr import Demapper
from ota.rx.decoding.soft_buffer import SoftBuffer
from ota.rx.equalization.mmse import mmse
from ota.rx.interface import ChannelEstimate, ReceivedSlot
from ota.rx.receiver import Receiver
from ota.studies import intervals
from ota.studies.drops import drop_seed
from ota.studies.metrics import OFFERED, Outcome
from ota.studies.schema import StopSection

SECOND_RV = 2


def check_retransmission(first: Plan, second: Plan) -> None:
    for plan in first, second:
        ue, receiver = plan.ues[0], plan.experiment.receiver
        if (
            len(plan.ues) > 1
            or plan.experiment.is_adaptive
            or ue.ptrs
            or ue.transform_precoding
            or len({tuple(grant.layout for grant in grants) for grants in plan.slots}) > 1
            or any(
                codeword.transport_block != codeword.index for codeword in plan.slots[0][0].layout.codewords
            )
            or (receiver.equalizer, receiver.harq_transmissions) != ("mmse", 1)
            or receiver.estimator == "ideal"
        ):
            raise InputError(
                'measure = "retransmission" takes one CP-OFDM UE with the same grant in every slot, and no '
                "PTRS, closed loop, FDM scheme B, HARQ of its own, ideal estimator or equalizer but mmse."
            )
    shapes = {(plan.antennas, len(plan.ues[0].schemes), plan.ofdm) for plan in (first, second)}
    if len(shapes) > 1 or first.experiment.channel != second.experiment.channel:
        raise InputError(
            "retransmit: must keep the carrier, the channel, the antennas and the number of codewords."
        )
    if first.experiment.channel.snr_reference != "transmit":
        raise InputError('channel.snr_reference: the noise must not follow the grant. Set it to "transmit".')


def measure_retransmission(first: Plan, second: Plan, stop: StopSection) -> Outcome:
    """A slot that is not found adds nothing to its blocks."""
    assert stop.slots is not None
    second, frame = _with_blocks_of(first, second), first.ofdm.slots_per_frame
    pairs = list(zip(*(plan.slots[0][0].layout.codewords for plan in (first, second)), strict=True))
    iterations = first.experiment.receiver.ldpc_iterations
    errors: list[list[list[int]]] = []  # [drop, codeword, transmission]
    sizes = [min(stop.drop_slots, stop.slots - start) for start in range(0, stop.slots, stop.drop_slots)]
    for drop, size in enumerate(sizes):
        end = stop.settle_slots + size
        heard = _llrs(first, drop, end), _llrs(second, drop, end + frame)
        errors.append([[0, 0] for _ in pairs])
        for slot in range(stop.settle_slots, end):
            for index, pair in enumerate(pairs):
                buffer = SoftBuffer(pair[0].transport)
                for number, codeword in enumerate(pair):
                    if llrs := heard[number].get(slot + number * frame):
                        buffer.add(llrs[index], codeword.transport, codeword.rv)
                        if buffer.decode(iterations)[0][1]:
                            break
                    errors[-1][index][number] += 1

    def rates(codewords: range) -> dict[str, intervals.Fractions]:
        return {
            name: [
                (sum(own[index][number] for index in codewords), size * len(codewords))
                for own, size in zip(errors, sizes, strict=True)
            ]
            for number, name in enumerate(OFFERED["retransmission"])
        }

    def row(codewords: range) -> dict[str, float | None]:
        return intervals.columns(
            {name: intervals.proportion(drops, fades=len(sizes)) for name, drops in rates(codewords).items()}
        )

    every, departures = range(len(pairs)), list(dict.fromkeys(first.non_standard + second.non_standard))
    return Outcome(
        {"drops": len(sizes), "blocks": stop.slots * len(pairs)} | row(every),
        [{"ue": 0, "codeword": index} | row(every[index : index + 1]) for index in every],
        labels=["simulated", *[NON_STANDARD] * bool(departures)],
        warnings=departures,
        deviations={
            name: intervals.deviations(drops)
            for name, drops in rates(every).items()
            if intervals.mixed_drops(drops) >= intervals.MIN_MIXED_DROPS
        },
    )


def _with_blocks_of(first: Plan, second: Plan) -> Plan:
    """A retransmission keeps its block's size and base graph, as with a reserved MCS (TS 38.214 5.1.3.2)."""
    layout = second.slots[0][0].layout
    codewords = tuple(
        replace(
            new,
            rv=SECOND_RV,
            transport=replace(
                old.transport,
                modulation_order=new.transport.modulation_order,
                layers=new.transport.layers,
                coded_bits=new.transport.coded_bits,
            ),
        )
        for old, new in zip(first.slots[0][0].layout.codewords, layout.codewords, strict=True)
    )
    layout = replace(layout, codewords=codewords)
    return replace(second, slots=tuple((replace(grant, layout=layout),) for (grant,) in second.slots))


def _llrs(plan: Plan, drop: int, slots: int) -> dict[int, list[Soft]]:
    """Return the LLRs of each codeword in each slot of a drop that was found, by the slot's count."""
    experiment, ofdm = plan.experiment, plan.ofdm
    keys = {
        "seed": drop_seed(experiment.seed, drop),
        "receiver": experiment.receiver.model_copy(update={"decode": False}),
    }
    plan = replace(plan, experiment=experiment.model_copy(update=keys))
    shape = len(plan.layers), ofdm.symbols_per_slot, ofdm.subcarriers
    demappers = [
        Demapper(shape, each.layers, each.elements, each.transport.modulation_order, each.scrambling_seed)
        for each in plan.slots[0][0].layout.codewords
    ]
    delay = experiment.channel.delay_ns * 1e-9 * ofdm.sample_rate_hz
    heard: dict[int, list[Soft]] = {}

    def equalizer(slot: ReceivedSlot, estimate: ChannelEstimate) -> tuple[Complex, Real]:
        symbols, noise = mmse(slot, estimate)
        count = round((slot.start_sample - delay) * ofdm.slots_per_frame / ofdm.frame_samples)
        batch = (
            np.ascontiguousarray(symbols[None], np.complex64),
            np.ascontiguousarray(noise[None], np.float32),
        )
        heard[count] = [demapper.llrs(*batch).copy() for demapper in demappers]
        return symbols, noise

    receiver, source = Receiver(plan, equalizer=equalizer), LocalSource(plan, Loopback(plan), slots)
    while not source.ended:
        if block := source.receive():
            receiver.push(block.samples, block.start)
    receiver.flush()
    return heard
