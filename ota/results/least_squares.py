"""Raw least-squares channel estimates, from the DMRS symbols that a run kept."""

from functools import cache

import numpy as np

from ota.arrays import Complex
from ota.channel.snapshots import shaping_gains
from ota.plan.frame import Plan
from ota.results.records import KeptSlot
from ota.tx.transmitter import Transmitter

_ORTHOGONAL = 1e-3


class LeastSquares:
    """Received over sent pilots, averaged over just enough of them to part the ports that share them."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._sender = plan, Transmitter(plan)
        self._shaping = shaping_gains(plan)[:, None]
        self._sent = cache(self._sent_pilots)

    def __call__(self, kept: KeptSlot) -> Complex:
        """Return [rx, port, DMRS position, subcarrier], NaN between a port's pilots."""
        assert kept.pilots is not None
        plan, estimates = self._plan, np.full_like(kept.h, np.nan)
        symbols, sent = self._sent(kept.slot)
        for grant in plan.received_grants(kept.slot):
            for part in grant.layout.parts:
                for position in part.dmrs_positions:
                    rows = slice(symbols.index(position), symbols.index(position) + grant.ue.dmrs_length)
                    band = np.array(part.subcarriers)
                    for layer in grant.ue.layers:
                        estimates[
                            :, plan.received_layers.index(layer), kept.dmrs_positions.index(position), band
                        ] = _despread(
                            kept.pilots[:, rows, band], sent[:, rows, band], plan.layers.index(layer)
                        )
        return estimates * self._shaping

    def _sent_pilots(self, slot: int) -> tuple[list[int], Complex]:
        symbols = sorted(
            {symbol for grant in self._plan.received_grants(slot) for symbol in grant.layout.dmrs_symbols}
        )
        return symbols, self._sender.reference_signals(slot)[0][:, symbols]


def _despread(received: Complex, sent: Complex, own: int) -> Complex:
    """Take [rx, symbol, subcarrier] and [layer, symbol, subcarrier], and return [rx, subcarrier]."""
    estimates = np.full((len(received), received.shape[2]), np.nan, np.complex64)
    pilots = np.flatnonzero(sent[own].any(axis=0))
    matched, crossed = (
        (grid[..., pilots] * sent[own][:, pilots].conj()).sum(axis=1) for grid in (received, sent)
    )
    running = np.abs(np.cumsum(crossed, axis=1))
    parted = np.flatnonzero((np.delete(running, own, axis=0) < _ORTHOGONAL * running[own]).all(axis=0))
    if len(parted):
        length = parted[0] + 1
        starts = np.arange(0, len(pilots) - length + 1, length)
        whole = len(starts) * length
        means = np.add.reduceat(matched[:, :whole], starts, axis=1) / np.add.reduceat(
            crossed[own, :whole], starts
        )
        estimates[:, pilots[:whole]] = np.repeat(means, length, axis=1)
    return estimates
