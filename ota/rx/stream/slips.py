"""A second opinion on whether slots are where they are expected, in the cases that the DMRS cannot settle."""

import numpy as np

from ota.arrays import Mask
from ota.nr.ofdm import Numerology
from ota.rx.frontend import demodulate_symbols
from ota.rx.stream.batch import Batch, Presence
from ota.rx.sync.acquisition import Acquirer, Lock

_MEMORY_SLOTS = 8
_VANISHED = 0.4
"""A CP correlation below this share of the usual, and more than `_DEVIATIONS` below it, has vanished."""
_DEVIATIONS = 2.5


class SlipDetector:
    """A slip by a quarter of a symbol only turns one OCC into another, but the CP correlation vanishes.

    A slip by whole slots leaves a low-PAPR DMRS as it was, but not the payload.
    """

    def __init__(
        self, ofdm: Numerology, antennas: int, acquirer: Acquirer, occupied: float, feedback: bool
    ) -> None:
        """`occupied` is the share of the FFT's bins that the signal fills."""
        self.acquirer, self._occupied, self._feedback = acquirer, occupied, feedback
        self._grid = np.zeros((antennas, ofdm.symbols_per_slot, ofdm.fft_size), np.complex64)
        self._usual_correlation = 0.0
        self.relies_on_payload = self._checks_numbers = False

    def restart(self, lock: Lock) -> None:
        self._usual_correlation = 0.0
        self.relies_on_payload = lock.by_payload and self.acquirer.needs_payload
        # With feedback a slot may carry a retransmission in place of its own payload.
        self._checks_numbers = (
            self.relies_on_payload and not self._feedback and len(self.acquirer.alike(lock.slot)) > 1
        )

    def review(self, batch: Batch, states: list[Presence]) -> list[Presence]:
        """Return the states of a batch's slots, with those that may have slipped marked as displaced."""
        if self.relies_on_payload and not batch.interference_burst.any():
            states = [
                Presence.PRESENT if state is Presence.ABSENT and self.carries_payload(batch, place) else state
                for place, state in enumerate(states)
            ]
        present = np.array([state is Presence.PRESENT for state in states]) & ~batch.interference_burst
        if not present.any():
            return states
        slipped = self._cp_vanished(batch, present)
        if self._checks_numbers and not self.carries_payload(batch, int(np.flatnonzero(present)[-1])):
            for place in np.flatnonzero(present).tolist():
                slipped[place] |= not self.carries_payload(batch, place)
        return [
            Presence.DISPLACED if slip else state
            for slip, state in zip(slipped.tolist(), states, strict=True)
        ]

    def _cp_vanished(self, batch: Batch, present: Mask) -> Mask:
        grids = batch.grids
        correlations = np.abs(grids.prefix_products[present]) / (grids.powers[present].mean(axis=1) + 1e-37)
        chance = _DEVIATIONS / np.sqrt(grids.compared * self._occupied)
        usual, usuals = self._usual_correlation or float(correlations[0]), []
        for each in correlations.tolist():
            usuals.append(usual)
            usual += (each - usual) / _MEMORY_SLOTS
        self._usual_correlation = usual
        vanished = np.zeros(len(present), bool)
        vanished[present] = correlations < np.minimum(_VANISHED * np.array(usuals), np.array(usuals) - chance)
        return vanished

    def carries_payload(self, batch: Batch, place: int) -> bool:
        demodulate_symbols(batch.grids.windows, place, np.arange(self._grid.shape[1]), self._grid)
        return self.acquirer.carries_payload(self._grid, int(batch.alignment.slots[place]))
