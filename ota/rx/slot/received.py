"""What is known to be sent in a slot, as the plain arrays of a `ReceivedSlot`."""

import numpy as np

from ota.arrays import Complex, Index
from ota.plan.frame import Plan
from ota.plan.grant import Part, PortPattern
from ota.rx.estimation.cdm_sets import Row
from ota.rx.interface import ReceivedSlot, Segment


class SlotLayout:
    """For slots that share a layout."""

    def __init__(self, plan: Plan, rows: tuple[Row, ...], slot: int) -> None:
        self._plan = plan
        shape = len(plan.received_layers), plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers
        self.allocated, self._data = np.zeros(shape, bool), np.zeros(shape, bool)
        combs = [plan.ues[row.ue].port_patterns[row.port].frequency_cover != 0 for row in rows]
        segments = []
        for grant in plan.received_grants(slot):
            ue, first = grant.ue, plan.received_layers.index(grant.ue.layers[0])
            data = self._data[first : first + len(ue.layers)].reshape(len(ue.layers), -1)
            for codeword in grant.layout.codewords:
                data[codeword.layers.start : codeword.layers.stop, codeword.elements] = True
            for port in grant.layout.ptrs:
                data[port.layer, port.elements] = ue.transform_precoding
            for index, layer in enumerate(ue.layers, first):
                shared = sum((comb & combs[index]).any() for comb in combs) > 1
                for part in grant.layout.parts:
                    area = [slice(span.start, span.stop) for span in (part.symbols, part.subcarriers)]
                    self.allocated[index, area[0], area[1]] = True
                    symbols = np.add.outer(part.dmrs_positions, np.arange(ue.dmrs_length))
                    blocks = _code_blocks(
                        ue.port_patterns[layer.port], part, plan.experiment.carrier.first_crb
                    )
                    segments.append(Segment(index, area[0], area[1], symbols, blocks, bool(shared)))
        self.segments = tuple(segments)

    def received(
        self, slot: int, grid: Complex, start_sample: int, cfo_hz: float, correction: Complex
    ) -> ReceivedSlot:
        layers = self._plan.received_layers
        dmrs, ptrs = np.zeros((2, *self._data.shape), np.complex64)
        for grant in self._plan.received_grants(slot):
            ue, symbols = grant.ue, list(grant.layout.dmrs_symbols)
            first = layers.index(ue.layers[0])
            for index, layer in enumerate(ue.layers, first):
                pattern = ue.port_patterns[layer.port]
                time_cover = np.resize(pattern.time_cover[: ue.dmrs_length], len(symbols))
                cover = np.outer(time_cover, pattern.frequency_cover)
                dmrs[index, symbols] = grant.dmrs_sequence[layer.cdm_group] * cover
            if not ue.transform_precoding:
                for port, values in zip(grant.layout.ptrs, grant.ptrs_values, strict=True):
                    ptrs[first + port.layer].flat[port.elements] = values
        return ReceivedSlot(
            slot, layers, grid, dmrs, ptrs, self._data, self.segments, start_sample, cfo_hz, correction
        )


def _code_blocks(pattern: PortPattern, part: Part, first_crb: int) -> Index:
    """Codes count from point A (TS 38.211 6.4.1.1.3), so a part can begin or end within one."""
    band = part.subcarriers
    pilots = band.start + np.flatnonzero(pattern.frequency_cover[band.start : band.stop])
    length = min(pattern.code_length, len(pilots))
    before = (12 * first_crb + band.start) * len(pilots) // len(band)
    firsts = np.unique(np.arange(-(before % length), len(pilots), length).clip(0, len(pilots) - length))
    return pilots[firsts[:, None] + np.arange(length)]
