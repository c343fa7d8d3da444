"""The paths between all antennas, applied to a fixed number of samples at a time."""

import numpy as np
import scipy.fft

from ota.arrays import Complex
from ota.channel import kernels
from ota.channel.interpolation import Interpolator
from ota.channel.scene import Scene

# Doppler periods in a block over which holding the taps, or moving them in a line, is right to -63 dB.
_HOLD_PERIODS = 5.5e-4
_LINE_PERIODS = 0.0175
_RESPONSE_BYTES = 2**19


class Matrix:
    """Paths with no delay that do not change."""

    def __init__(self, scene: Scene, count: int) -> None:
        self._count = count
        self._matrix = np.ascontiguousarray(scene.gains(np.zeros(1))[0].sum(axis=-1).T)
        self._identity = np.array_equal(self._matrix, np.eye(scene.tx))

    def needs(self, start: int) -> tuple[int, int]:
        """Return the range of input on which the output from `start` depends."""
        return start, start + self._count

    def apply(self, sent: Complex, start: int) -> Complex:
        """Return the output, [rx, sample], from that range of input, [tx, sample], which it may reuse."""
        return sent if self._identity else self._matrix @ sent


class Multipath:
    """Time-varying filters, by overlap-save. A block fades from the taps at its start to those at its end."""

    def __init__(self, scene: Scene, count: int, interpolator: Interpolator) -> None:
        self._scene, self._count = scene, count
        self._first_lag, last_lag = interpolator.span(scene.tap_delays)
        if scene.rx_delays.any():
            early, late = interpolator.span(scene.rx_delays)
            self._first_lag, last_lag = self._first_lag + early, last_lag + late
        periods = scene.doppler_hz / scene.plan.ofdm.sample_rate_hz
        self._size, self._blocks = _cut(count, last_lag - self._first_lag, periods)
        self._hop = -(-count // self._blocks)
        self._edges = 1 if periods * self._hop <= _HOLD_PERIODS else 2

        def spectra(delays: np.ndarray) -> Complex:
            return scipy.fft.fft(interpolator.filters(delays, self._size)).astype(np.complex64)

        self._taps = spectra(scene.tap_delays)
        self._rx_chains = spectra(scene.rx_delays) if scene.rx_delays.any() else None
        self._mixed = np.empty((self._edges, self._blocks, scene.rx, self._size), np.complex64)
        self._fixed = None if periods else self._responses(scene.gains(np.zeros(1)))

    def needs(self, start: int) -> tuple[int, int]:
        """Return the range of input on which the output from `start` depends."""
        first = start - self._first_lag
        return first + self._hop - self._size, first + self._hop * self._blocks

    def apply(self, sent: Complex, start: int) -> Complex:
        """Return the output, [rx, sample], from that range of input, [tx, sample]."""
        windows = np.lib.stride_tricks.sliding_window_view(sent, self._size, axis=1)[:, :: self._hop]
        spectra = np.ascontiguousarray(scipy.fft.fft(windows))
        if self._fixed is None:
            self._mix_moving(spectra, start)
        else:
            for block in range(self._blocks):
                kernels.mix(self._fixed, 0, spectra, block, self._mixed[0, block])
        if self._rx_chains is not None:
            self._mixed *= self._rx_chains
        out = np.empty((self._scene.rx, self._count), np.complex64)
        kernels.join(scipy.fft.ifft(self._mixed, overwrite_x=True), out.view(np.float32))
        return out

    def _mix_moving(self, spectra: Complex, start: int) -> None:
        scene = self._scene
        knots = np.arange(self._blocks + 1.0) if self._edges == 2 else np.arange(self._blocks) + 0.5
        gains = scene.gains(start + self._hop * knots)
        at_once = max(1, _RESPONSE_BYTES // (8 * scene.tx * scene.rx * self._size))
        for first in range(0, len(knots), at_once):
            responses = self._responses(gains[first : first + at_once])
            for knot in range(responses.shape[1]):
                for edge in range(self._edges):
                    block = first + knot - edge
                    if 0 <= block < self._blocks:
                        kernels.mix(responses, knot, spectra, block, self._mixed[edge, block])

    def _responses(self, gains: Complex) -> Complex:
        """Turn tap gains [knot, tx, rx, tap] into frequency responses [tx, knot, rx, bin]."""
        knots, tx, rx, taps = gains.shape
        return (gains.swapaxes(0, 1).reshape(tx, -1, taps) @ self._taps).reshape(tx, knots, rx, -1)


def _cut(count: int, overlap: int, periods_per_sample: float) -> tuple[int, int]:
    """Return the FFT size and the number of blocks that filter `count` samples with the least work."""
    longest_hop = (
        max(1, int(_LINE_PERIODS / periods_per_sample))
        if periods_per_sample * count > _LINE_PERIODS
        else count
    )
    choices = []
    for size in (2**power for power in range(6, 22) if 2**power > overlap):
        blocks = -(-count // min(size - overlap, longest_hop))
        held = periods_per_sample * -(-count // blocks) <= _HOLD_PERIODS
        choices.append((blocks * (size * np.log2(size) + 1000) * (1 if held else 1.5), size, blocks))
    return min(choices)[1:]
