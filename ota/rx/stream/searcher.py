"""Looking for slots in the buffer, in each stretch of the stream at most once."""

import numpy as np

from ota.arrays import Complex
from ota.nr.ofdm import Numerology
from ota.rx.stream.buffer import SampleBuffer
from ota.rx.stream.ledger import OVERHANG_CP
from ota.rx.sync.acquisition import Acquirer, Lock


class Searcher:
    def __init__(self, ofdm: Numerology, buffer: SampleBuffer, acquirer: Acquirer) -> None:
        self._ofdm, self._buffer, self.acquirer = ofdm, buffer, acquirer
        self._slot_samples = int(ofdm.slot_lengths.max())
        self.searched_to = 0
        self.floor = 0
        """No slot that starts before this sample may still be reported."""
        self.signal_power = 0.0
        """Of the last slots that were found."""
        self._silent_power = 0.0
        self._was_silent = False

    def resume(self, start: int) -> None:
        """Go on from sample `start` after a gap."""
        self.floor, self.searched_to = start - self._ofdm.short_cp // 2, start

    def note_slot(self, start: int) -> None:
        """Leave out the starts that a slot which was found rules out."""
        self.floor, self._was_silent = start + self._slot_samples // 2, False
        self.searched_to = max(self.searched_to, self.floor)

    def is_whole(self, end: float) -> bool:
        return bool(end - OVERHANG_CP * self._ofdm.short_cp <= self._buffer.end)

    def screen(self, starts: int) -> bool:
        """Pass over those of the next starts that show nothing; say whether one of them did."""
        quiet = self.acquirer.screen(self._excerpt(self.searched_to, starts), starts)
        self.searched_to += quiet
        return quiet < starts

    def find(self, earliest: int, latest: int) -> Lock | None:
        """Look for a whole slot that starts between two samples."""
        self.searched_to = latest
        lock = self.acquirer.find(self._excerpt(earliest, latest - earliest), earliest, latest - earliest)
        if lock is None or lock.start_sample < self.floor:
            return None
        return lock if self.is_whole(lock.start_sample + self._ofdm.slot_lengths[lock.slot]) else None

    def find_behind(self, start: int, sure_of_signal: bool) -> Lock | None:
        """Look for a slot on another timing that starts in the slot's time before `start`, or just after."""
        # A DMRS that is up to a symbol late still passes for present.
        latest = start + self._ofdm.fft_size
        earliest = max(self.searched_to, latest - self._slot_samples)
        if earliest >= latest:
            return None
        # Between bursts a search is skipped while the level stays at that of an earlier, fruitless one.
        with np.errstate(over="ignore", invalid="ignore"):
            power = float(np.var(self._buffer.copy(start, start + self._slot_samples), axis=1).mean())
        silent = power <= min(1.1 * self._silent_power, 0.5 * self.signal_power) and not sure_of_signal
        skip, self._was_silent = silent and self._was_silent, silent
        if skip:
            self.searched_to = latest
            return None
        lock = self.find(earliest, latest)
        if lock is None and power < 0.5 * self.signal_power:
            self._silent_power = min(self._silent_power or np.inf, power)
        return lock

    def _excerpt(self, earliest: int, starts: int) -> Complex:
        first = earliest - self.acquirer.margin
        return self._buffer.copy(first, first + self.acquirer.samples_needed(starts))
