"""What a grant puts on each of its layers, before precoding."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ota.arrays import Complex
from ota.nr.modulation import shaping_response
from ota.nr.ofdm import Numerology
from ota.plan.grant import Grant, Signal


class Composer:
    """Makes the signals of the grants that have the same layout as the one it is given."""

    def __init__(self, grant: Grant, ofdm: Numerology) -> None:
        ue, layout = grant.ue, grant.layout
        self._windows = [
            np.s_[part.symbols.start : part.symbols.stop, part.subcarriers.start : part.subcarriers.stop]
            for part in layout.parts
        ]
        self._gains = np.ones((ofdm.symbols_per_slot, ofdm.subcarriers), np.complex64)
        if ue.shaping:
            for window, part in zip(self._windows, layout.parts, strict=True):
                self._gains[window] = shaping_response(ue.shaping, len(part.subcarriers))
        self._all_elements = np.arange(self._gains.size)

        rows = list(layout.dmrs_symbols)
        self._dmrs_elements = self._all_elements.reshape(self._gains.shape)[rows].ravel()
        self._groups = np.array([layer.cdm_group for layer in ue.layers])
        patterns = [ue.port_patterns[layer.port] for layer in ue.layers]
        covers = [
            np.outer(np.resize(p.time_cover[: ue.dmrs_length], len(rows)), p.frequency_cover)
            for p in patterns
        ]
        self._covers = (np.array(covers) * self._gains[rows]).astype(np.complex64)

    def pieces(self, grant: Grant, data: Sequence[Complex]) -> list[Signal]:
        """Return all that a grant sends, given each codeword's symbols, [layer, element]."""
        codewords = zip(grant.layout.codewords, data, strict=True)
        pieces = [
            Signal("data", codeword.layers, codeword.elements, symbols) for codeword, symbols in codewords
        ]
        pieces += self.ptrs(grant)
        if grant.ue.transform_precoding:
            pieces = [self._spread(pieces)]
        return [*pieces, self.dmrs(grant)]

    def dmrs(self, grant: Grant) -> Signal:
        values = grant.dmrs_sequence.take(self._groups, axis=0)
        values *= self._covers
        return Signal("dmrs", range(len(values)), self._dmrs_elements, values.reshape(len(values), -1))

    def ptrs(self, grant: Grant) -> list[Signal]:
        """Return each PTRS port on the layer that carries it; before the DFT with transform precoding."""
        return [
            Signal("ptrs", range(port.layer, port.layer + 1), port.elements, values[None])
            for port, values in zip(grant.layout.ptrs, grant.ptrs_values, strict=True)
        ]

    def _spread(self, pieces: list[Signal]) -> Signal:
        """Apply transform precoding (TS 38.211 6.3.1.4) and spectral shaping."""
        grid = np.zeros_like(self._gains)
        for piece in pieces:
            grid.reshape(-1)[piece.elements] = piece.values[0]
        for window in self._windows:
            grid[window] = scipy.fft.fft(grid[window], norm="ortho") * self._gains[window]
        return Signal("data", range(1), self._all_elements, grid.reshape(1, -1))
