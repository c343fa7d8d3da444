"""From estimated slots to their results."""

from dataclasses import dataclass

import numpy as np

from ota.arrays import Complex, Real
from ota.plan.frame import Plan
from ota.plan.grant import Grant
from ota.plan.payload import Payload
from ota.rx import detail
from ota.rx.bundles import Row
from ota.rx.common_phase import PhaseTracker
from ota.rx.decoding import Decoder
from ota.rx.equalizer import Equalized, Equalizer
from ota.rx.estimation import ChannelEstimate, Estimator
from ota.rx.evm import CodewordMeter
from ota.rx.frontend import Alignment
from ota.rx.result import BlockResult, SlotDetail, SlotResult
from ota.rx.workers import Workers


class Chain:
    """The stages, and what they have learnt, for the slots of the frame that share a layout."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], slots: list[int], workers: Workers) -> None:
        self.estimator = Estimator(plan, rows, slots)
        self.equalizer = Equalizer(plan, rows, slots[0], workers)
        self.phase_tracker = PhaseTracker(plan, slots) if plan.experiment.receiver.use_ptrs else None
        self.meters: list[tuple[slice, list[CodewordMeter]]] = []
        """For each grant, its layers and a meter for each codeword."""
        self.counts = np.zeros(len(plan.received_layers))
        """Data symbols on each layer."""
        for grant in plan.received_grants(slots[0]):
            first = plan.received_layers.index(grant.ue.layers[0])
            meters = [
                CodewordMeter(codeword, first, plan.ofdm.subcarriers) for codeword in grant.layout.codewords
            ]
            self.meters.append((slice(first, first + len(grant.ue.layers)), meters))
            for meter in meters:
                self.counts[meter.layers] += meter.count
        self.counts[self.counts == 0] = np.nan


@dataclass(frozen=True)
class Estimated:
    """Slots of one chain."""

    chain: Chain
    alignment: Alignment
    phase_origin: float
    """The sample from which the frequency offset was undone."""
    grids: Complex
    estimate: ChannelEstimate


@dataclass(frozen=True)
class Measured:
    """The same slots, equalized. Arrays are [slot, layer, ...]."""

    slots: Estimated
    equalized: Equalized | None
    turns: Complex
    sinr_db: Real
    power_db: Real
    delay_s: Real


class Meter:
    """Equalizes, measures and decodes."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], payload: Payload, feedback: bool) -> None:
        self._plan, self._rows, self._payload = plan, rows, payload
        self._settings = plan.experiment.receiver
        self._layers = len(plan.received_layers)
        self._grants = [plan.received_grants(slot) for slot in range(len(plan.slots))]
        self.decoder = Decoder(plan, payload, feedback)
        self._ours = {ue.index for ue in plan.ues if self._settings.evm_reference == "sent"}
        self._reported = 0

    def measure(self, slots: Estimated) -> Measured:
        chain, estimate, ofdm = slots.chain, slots.estimate, self._plan.ofdm
        absent = np.where(np.isnan(chain.counts), np.nan, 1.0)
        powers = np.maximum(estimate.powers[:, : self._layers], 1e-30) * absent
        phases = estimate.symbol_phases[:, : self._layers]
        equalized = None
        if chain.equalizer.most_layers <= slots.grids.shape[1]:
            equalized = chain.equalizer.equalize(slots.grids, estimate)
            sinrs = 1 / equalized.mean_noise
            if chain.phase_tracker:
                chain.phase_tracker.correct(phases, equalized, slots.alignment.slots)
        else:
            sinrs = powers / estimate.noise.mean(axis=1, keepdims=True)
        fractions = (slots.alignment.starts - np.rint(slots.alignment.starts))[:, None] / ofdm.sample_rate_hz
        delays = (estimate.delays[:, : self._layers] / ofdm.scs_hz + fractions) * absent
        turns = np.exp(-1j * phases).astype(np.complex64)
        return Measured(slots, equalized, turns, 10 * np.log10(sinrs), 10 * np.log10(powers), delays)

    def result(self, measured: Measured, index: int, cfo_hz: float, clock_ppm: float, timing_offset: float) -> SlotResult:
        """Return the result of one of the slots. Call it in the order of the stream."""
        slots, equalized = measured.slots, measured.equalized
        slot, start_sample = int(slots.alignment.slots[index]), round(slots.alignment.starts[index])
        every = self._plan.experiment.record.channel_every
        keeps_detail = every > 0 and self._reported % every == 0
        self._reported += 1
        sent: list[Complex] | None = None
        blocks: tuple[BlockResult, ...] = ()
        if equalized is None:
            squares, evm = np.full(self._layers, np.nan), np.nan
        else:
            symbols, turns = equalized.symbols[index], measured.turns[index]
            errors, sent = self._errors(slots.chain, self._grants[slot], symbols, turns)
            squares = errors / slots.chain.counts
            known = [square for square in squares.tolist() if square == square]
            evm = 100 * (sum(known) / len(known)) ** 0.5
            if self._settings.decode or keeps_detail:
                symbols *= turns[:, :, None]
            if self._settings.decode:
                for grant, (layers, _) in zip(self._grants[slot], slots.chain.meters, strict=True):
                    ours = grant.ue.index in self._ours
                    blocks += self.decoder.decode(
                        grant, symbols[layers], equalized.noise[index, layers], ours
                    )
        noise = slots.estimate.noise[index].tolist()
        return SlotResult(
            slot=slot,
            start_sample=start_sample,
            cfo_hz=cfo_hz,
            clock_ppm=clock_ppm,
            timing_offset=timing_offset,
            noise_power=sum(noise) / len(noise),
            evm_reference="nearest" if sent is None else "sent",
            evm_percent=evm,
            port_evm_percent=100 * np.sqrt(squares),
            port_sinr_db=measured.sinr_db[index],
            port_power_db=measured.power_db[index],
            port_delay_s=measured.delay_s[index],
            blocks=blocks,
            detail=self._detail(measured, index, start_sample, cfo_hz, sent) if keeps_detail else None,
        )

    def skip(self, slot: int) -> None:
        """Note a slot that was not received."""
        for grant in self._grants[slot]:
            self.decoder.skip(grant)

    def _errors(
        self, chain: Chain, grants: tuple[Grant, ...], symbols: Complex, turns: Complex
    ) -> tuple[Real, list[Complex] | None]:
        """Return each layer's error energy, and each codeword's sent symbols if they were the reference."""
        errors, sent, all_ours = np.zeros(self._layers), [], True
        for grant, (_, meters) in zip(grants, chain.meters, strict=True):
            for meter, transmission in zip(meters, self.decoder.expected(grant), strict=True):
                sent.append(self._payload.symbols(grant, meter.codeword, transmission))
                # Once a UE is known to send our payload, a slot unlike it is a bad slot and counts as such.
                if meter.against_sent(symbols, turns, sent[-1], errors):
                    self._ours.add(grant.ue.index)
            all_ours &= grant.ue.index in self._ours
        if all_ours and self._settings.evm_reference != "nearest":
            return errors, sent
        errors[:] = 0
        for _, meters in chain.meters:
            for meter in meters:
                meter.against_nearest(symbols, turns, errors)
        return errors, None

    def _detail(
        self, measured: Measured, index: int, start_sample: int, cfo_hz: float, sent: list[Complex] | None
    ) -> SlotDetail:
        slots, layers, ofdm = measured.slots, self._layers, self._plan.ofdm
        estimate, estimator = slots.estimate, slots.chain.estimator
        lengths = np.array([self._plan.ues[row.ue].dmrs_length for row in self._rows[:layers]])
        times = np.add.outer((lengths - 1) / 2, estimator.positions)
        since_origin = (start_sample - slots.phase_origin) / ofdm.sample_rate_hz
        phases = estimate.position_phases[index, :layers] + 2 * np.pi * slots.alignment.cfo_hz * since_origin
        h = detail.reported_channel(
            ofdm, estimate.h[:layers, index], phases, times, slots.alignment, index, cfo_hz
        )
        h[:, ~estimator.sent[:layers]] = np.nan
        grid = slots.grids[index, :, :, : ofdm.subcarriers]
        points, leakage = np.zeros((layers, 0), np.complex64), None
        if measured.equalized is not None:
            symbols = measured.equalized.symbols[index]
            meters = [meter for _, meters in slots.chain.meters for meter in meters]
            points = detail.constellation(symbols, meters)
            leakage = None if sent is None else detail.leakage(symbols, meters, sent)
        others = [
            row.port
            for row, active in zip(self._rows, estimate.active, strict=True)
            if active and not row.known
        ]
        power = (grid.real**2 + grid.imag**2).mean(axis=0)
        return SlotDetail(
            h, estimator.positions, power, points, leakage, estimate.noise[index], tuple(others)
        )
