"""From slots whose channel is estimated to their results."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.rx.decoding.harq import Decoder
from ota.rx.estimation.cdm_sets import Row
from ota.rx.estimation.joint import BatchEstimate, JointEstimator
from ota.rx.frontend import Alignment, Windows
from ota.rx.interface import ReceivedSlot
from ota.rx.result import SlotDetail, SlotResult
from ota.rx.slot import detail
from ota.rx.slot.block_path import BlockPath, Blocks
from ota.rx.slot.data_path import DataErrors, DataPath, DataSlot
from ota.rx.slot.fused import Workspace


@dataclass(frozen=True)
class Chain:
    """The stages, and what they have learnt, for the slots of the frame that share a layout."""

    estimator: JointEstimator
    data: DataPath


@dataclass(frozen=True)
class Tracked:
    """A batch's scheduled slots, found or not, and what tracking made of them."""

    slots: Index
    timing_offsets: Real
    cfo_hz: float
    clock_ppm: float


@dataclass(frozen=True)
class Estimated:
    """Slots of one chain."""

    chain: Chain
    places: Index
    """In their batch."""
    alignment: Alignment
    phase_origin: float
    """The sample from which the frequency offset was undone."""
    estimate: BatchEstimate


@dataclass(frozen=True)
class Measured:
    """The same slots, equalized. Arrays are [slot, layer]."""

    slots: Estimated
    data: list[DataSlot]
    is_sent: list[list[bool]]
    evm_from_sent: tuple[Real, list[float]]
    """In percent: each layer's, and each slot's over its layers."""
    evm_from_nearest: tuple[Real, list[float]]
    sinr_db: Real
    power_db: Real
    delay_s: Real
    noise_power: list[float]
    residual_db: float
    isi_db: Real
    """[layer]. It and the residual are the joint estimator's, whichever is in use."""


class SlotProcessor:
    """Equalizes, measures and decodes."""

    def __init__(
        self,
        plan: Plan,
        rows: tuple[Row, ...],
        payload: Payload,
        feedback: bool,
        blocks: Blocks | None = None,
    ) -> None:
        """Without `blocks`, the joint estimate goes to the fused MMSE kernel."""
        self._blocks = blocks
        self._block_paths: dict[DataPath, BlockPath] = {}
        self._plan, self._rows, self._payload = plan, rows, payload
        self._settings = plan.experiment.receiver
        self._layers = len(plan.received_layers)
        self._grants = [plan.received_grants(slot) for slot in range(len(plan.slots))]
        self.decoder = Decoder(plan, payload, feedback)
        self._ours = {ue.index for ue in plan.ues if self._settings.evm_reference == "sent"}
        self.reported = 0
        self.feedback_slots: frozenset[int] = frozenset()
        """The slots of the frame whose results get `feedback`."""

    def results(self, windows: Windows, tracked: Tracked, estimated: list[Estimated]) -> list[SlotResult]:
        """Return the results of a batch, whose slots that were found are in `estimated`."""
        found = np.sort(np.concatenate([slots.places for slots in estimated]))
        where = {}
        for slots in estimated:
            measured = self._measure(slots, windows, np.searchsorted(found, slots.places))
            where.update({place: (measured, index) for index, place in enumerate(slots.places.tolist())})
        results = []
        for place, slot in enumerate(tracked.slots.tolist()):
            if place in where:
                results.append(self._result(*where[place], tracked))
            else:
                self.skip(slot)
        return results

    def _measure(self, slots: Estimated, windows: Windows, ranks: Index) -> Measured:
        """`ranks` says how many results of the batch will come before each slot's."""
        path, ofdm = slots.chain.data, self._plan.ofdm
        data = [
            self._request(path, *each)
            for each in zip(
                slots.places.tolist(), slots.alignment.slots.tolist(), ranks.tolist(), strict=True
            )
        ]
        errors, estimate = self._equalize(slots, windows, data)
        absent = np.where(np.isnan(path.counts), np.nan, 1.0)
        fractions = (slots.alignment.starts - np.rint(slots.alignment.starts))[:, None] / ofdm.sample_rate_hz
        return Measured(
            slots=replace(slots, estimate=estimate),
            data=data,
            is_sent=errors.is_sent,
            evm_from_sent=_evm_percent(errors.from_sent, path.counts),
            evm_from_nearest=_evm_percent(errors.from_nearest, path.counts),
            sinr_db=10 * np.log10(np.maximum(errors.sinrs, 1e-30)),
            power_db=10 * np.log10(np.maximum(estimate.powers[:, : self._layers], 1e-30) * absent),
            delay_s=(estimate.delays[:, : self._layers] / ofdm.scs_hz + fractions) * absent,
            noise_power=estimate.noise.mean(axis=1).tolist(),
            residual_db=float(10 * np.log10(slots.estimate.residual_ratio)),
            isi_db=10 * np.log10(np.maximum(slots.estimate.isi[: self._layers], 1e-10)),
        )

    def _equalize(
        self, slots: Estimated, windows: Windows, data: list[DataSlot]
    ) -> tuple[DataErrors, BatchEstimate]:
        path, alignment = slots.chain.data, slots.alignment
        decoder = self.decoder if self._settings.decode else None
        if self._blocks is None:
            return path.run(windows, slots.estimate, data, decoder), slots.estimate
        if path not in self._block_paths:
            self._block_paths[path] = BlockPath(self._plan, self._rows, data[0].slot, self._blocks)
        blocks = self._block_paths[path]

        def receive(index: int, grid: Complex) -> ReceivedSlot:
            correction = detail.correction(self._plan.ofdm, alignment, index, slots.phase_origin)
            start = round(alignment.starts[index])
            return blocks.layout.received(data[index].slot, grid, start, alignment.cfo_hz, correction)

        return path.run_blocks(windows, slots.estimate, data, blocks, receive, decoder)

    def _request(self, path: DataPath, place: int, slot: int, rank: int) -> DataSlot:
        keep = self._keeps_detail(self.reported + rank) or slot in self.feedback_slots
        if not path.separates_layers:
            return DataSlot(place, slot, [], keep)
        # A HARQ process comes round once a frame, so no slot of a batch depends on another's CRC.
        sent = [
            self._payload.symbols(grant, codeword, transmission)
            for grant in self._grants[slot]
            for codeword, transmission in zip(
                grant.layout.codewords, self.decoder.expected(grant), strict=True
            )
        ]
        return DataSlot(place, slot, sent, keep)

    def _keeps_detail(self, number: int) -> bool:
        every = self._plan.experiment.record.channel_every
        return every > 0 and number % every == 0

    def _result(self, measured: Measured, index: int, tracked: Tracked) -> SlotResult:
        """Return the result of one of the slots. Call it in the order of the stream."""
        path, data = measured.slots.chain.data, measured.data[index]
        is_ours = self._is_ours(path, measured.is_sent[index])
        ports, whole = measured.evm_from_sent if is_ours else measured.evm_from_nearest
        result = SlotResult(
            slot=data.slot,
            start_sample=round(measured.slots.alignment.starts.item(index)),
            cfo_hz=tracked.cfo_hz,
            clock_ppm=tracked.clock_ppm,
            timing_offset=tracked.timing_offsets.item(data.window),
            noise_power=measured.noise_power[index],
            evm_reference="sent" if is_ours else "nearest",
            evm_percent=whole[index],
            port_evm_percent=ports[index],
            port_sinr_db=measured.sinr_db[index],
            port_power_db=measured.power_db[index],
            port_delay_s=measured.delay_s[index],
            residual_db=measured.residual_db,
            port_isi_db=measured.isi_db,
        )
        if data.reception:
            for grant in self._grants[data.slot]:
                result.blocks += self.decoder.decode(grant, data.reception, grant.ue.index in self._ours)
        if data.equalized:
            own = self._detail(measured, index, result, data.equalized)
            result.detail = own if self._keeps_detail(self.reported) else None
            result.feedback = own if data.slot in self.feedback_slots else None
        self.reported += 1
        return result

    def skip(self, slot: int) -> None:
        """Note a slot that was not received."""
        for grant in self._grants[slot]:
            self.decoder.skip(grant)

    def _is_ours(self, path: DataPath, is_sent: list[bool]) -> bool:
        """Once a UE is known to send our payload, a slot unlike it is a bad slot and counts as such."""
        if not path.separates_layers:
            return False
        self._ours.update(compress(path.ues, is_sent))
        return self._settings.evm_reference != "nearest" and self._ours.issuperset(path.ues)

    def _detail(self, measured: Measured, index: int, result: SlotResult, equalized: Workspace) -> SlotDetail:
        slots, layers, ofdm = measured.slots, self._layers, self._plan.ofdm
        estimate, estimator, path = slots.estimate, slots.chain.estimator, slots.chain.data
        lengths = np.array([self._plan.ues[row.ue].dmrs_length for row in self._rows[:layers]])
        times = np.add.outer((lengths - 1) / 2, estimator.positions)
        since_origin = (result.start_sample - slots.phase_origin) / ofdm.sample_rate_hz
        origin_phase = 2 * np.pi * slots.alignment.cfo_hz * since_origin
        phases = estimate.position_phases[index, :layers] + origin_phase
        h = detail.reported_channel(
            ofdm, equalized.h[:layers], phases, times, slots.alignment, index, result.cfo_hz
        )
        h[:, ~estimator.sent[:layers]] = np.nan
        points, leakage = np.zeros((layers, 0), np.complex64), None
        if path.separates_layers:
            points = detail.constellation(equalized.symbols[0], path.constellation_elements)
        if result.evm_reference == "sent":
            leakage = detail.leakage(equalized.symbols[0], path.codewords, measured.data[index].sent)
        rows = zip(self._rows, estimate.active, strict=True)
        others = tuple(row.port for row, active in rows if active and not row.known)
        power = detail.grid_power(equalized.grid)
        symbols = sorted(
            {symbol for grant in self._grants[result.slot] for symbol in grant.layout.dmrs_symbols}
        )
        common = np.full((1, len(symbols)), origin_phase)
        pilots = detail.reported_channel(
            ofdm,
            equalized.grid[None][:, :, symbols],
            common,
            np.array([symbols]),
            slots.alignment,
            index,
            result.cfo_hz,
        )[:, 0]
        return SlotDetail(
            h, estimator.positions, power, points, leakage, estimate.noise[index], others, pilots=pilots
        )


def _evm_percent(errors: Real, counts: Real) -> tuple[Real, list[float]]:
    squares = errors / counts
    return 100 * np.sqrt(squares), (100 * np.sqrt(squares[:, ~np.isnan(counts)].mean(axis=1))).tolist()
