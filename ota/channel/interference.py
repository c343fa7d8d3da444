"""What an interferer sends."""

from functools import lru_cache

import numpy as np
import scipy.fft

from ota.arrays import Complex
from ota.channel.seeds import Stream, generator
from ota.channel.senders import Sender
from ota.nr.modulation import constellation
from ota.plan.frame import Plan


class Interference:
    """Fresh QPSK at unit power on every resource element of each layer, in the plan's OFDM symbols."""

    def __init__(self, plan: Plan, sender: Sender) -> None:
        assert sender.interferer is not None
        self._ofdm, self._seed, self._sender = plan.ofdm, plan.experiment.seed, sender
        half = 6 * (sender.interferer.prbs or plan.ofdm.prbs)
        self._bins = np.arange(-half, half)
        self.edge = half + 1 + abs(sender.interferer.offset_hz) / plan.ofdm.scs_hz
        """Subcarriers from our centre to its farther edge."""
        self._slot = lru_cache(maxsize=4)(self._draw)

    def samples(self, first: int, count: int) -> Complex:
        """Return [layer, sample] from the transmitter's sample `first` on."""
        ofdm = self._ofdm
        frame, within = divmod(first, ofdm.frame_samples)
        slot = frame * ofdm.slots_per_frame + int(np.searchsorted(ofdm.slot_starts, within, "right")) - 1
        skipped, slots = first - ofdm.slot_start(slot), [self._slot(slot)]
        while ofdm.slot_start(slot + len(slots)) < first + count:
            slots.append(self._slot(slot + len(slots)))
        return np.concatenate(slots, axis=1)[:, skipped : skipped + count]

    def _draw(self, slot: int) -> Complex:
        ofdm, layers = self._ofdm, len(self._sender.antennas)
        draws = generator(self._seed, Stream.INTERFERENCE, self._sender.ue, slot)
        grid = np.zeros((ofdm.symbols_per_slot, layers, ofdm.fft_size), np.complex64)
        grid[..., self._bins] = constellation(2)[draws.integers(4, size=(len(grid), layers, len(self._bins)))]
        bodies, prefixes = scipy.fft.ifft(grid, norm="ortho"), ofdm.cp_lengths[slot % ofdm.slots_per_frame]
        pieces = [
            piece
            for body, prefix in zip(bodies, prefixes, strict=True)
            for piece in (body[:, -prefix:], body)
        ]
        return np.concatenate(pieces, axis=1)
