"""The paths between all antennas, applied to a fixed number of samples at a time."""

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.channel import kernels
from ota.channel.interpolation import Interpolator
from ota.channel.scene import Scene

# Doppler periods in a block over which holding the taps, or moving them in a line, is right to -63 dB.
_HOLD_PERIODS = 5.5e-4
_LINE_PERIODS = 0.0175
# The same for the cubic that carries the taps across several blocks, which is fitted at Chebyshev's nodes.
_CUBIC_PERIODS = 0.21
_MAX_CUBIC_PIECES = 10
_NODES = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True)).astype(np.float32)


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
        edges = 1 if periods * self._hop <= _HOLD_PERIODS else 2

        def spectra(delays: np.ndarray) -> Complex:
            return scipy.fft.fft(interpolator.filters(delays, self._size)).astype(np.complex64)

        taps = spectra(scene.tap_delays)
        # This takes gains, real and imaginary in turn, to all real parts and then all imaginary ones.
        self._taps = np.stack([np.concatenate([x.real, x.imag], axis=-1) for x in (taps, 1j * taps)], axis=2)
        self._taps = self._taps.reshape(scene.tx, -1, 2 * self._size)
        self._rx_chains = spectra(scene.rx_delays) if scene.rx_delays.any() else None
        self._mixed = np.empty((edges, self._blocks, scene.rx, self._size), np.complex64)
        self._group = int(_CUBIC_PERIODS / max(periods * self._hop, _CUBIC_PERIODS / self._blocks) + 1e-9)
        """Blocks that one cubic spans."""
        piece_periods = periods * self._hop * self._blocks
        self._pieces = max(1, int(_CUBIC_PERIODS / max(piece_periods, _CUBIC_PERIODS / _MAX_CUBIC_PIECES)))
        """Pieces of `count` samples that one cubic spans, where it outlasts one."""
        self._span = (self._pieces - 1) * count + self._group * self._hop
        within = [[0.5]] if edges == 1 else [[0.0], [1.0]]
        moments = np.add.outer(count * np.arange(self._pieces), (np.arange(self._group) + within) * self._hop)
        self._times = (2 * moments / self._span - 1).astype(np.float32)
        """[piece, edge, block]"""
        self._fitted = 0, self._fit(0)

    def needs(self, start: int) -> tuple[int, int]:
        """Return the range of input on which the output from `start` depends."""
        first = start - self._first_lag
        return first + self._hop - self._size, first + self._hop * self._blocks

    def apply(self, sent: Complex, start: int) -> Complex:
        """Return the output, [rx, sample], from that range of input, [tx, sample]."""
        strides = sent.strides[0], self._hop * sent.itemsize, sent.itemsize
        spectra = scipy.fft.fft(
            np.ndarray((len(sent), self._blocks, self._size), sent.dtype, sent, 0, strides)
        )
        piece = start // self._count % self._pieces
        for first in range(0, self._blocks, self._group):
            cubics = self._cubics(start - piece * self._count + first * self._hop)
            times = np.ascontiguousarray(self._times[piece, :, : self._blocks - first])
            kernels.mix(cubics, times, spectra, first, self._mixed)
        if self._rx_chains is not None:
            self._mixed *= self._rx_chains
        out = np.empty((self._scene.rx, self._count), np.complex64)
        kernels.join(scipy.fft.ifft(self._mixed, overwrite_x=True), out.view(np.float32))
        return out

    def _cubics(self, start: int) -> Real:
        if self._scene.doppler_hz and start != self._fitted[0]:
            self._fitted = start, self._fit(start)
        return self._fitted[1]

    def _fit(self, start: int) -> Real:
        """Return the responses over the span from `start`, as `kernels.mix` takes them."""
        gains = self._scene.gains(start + (_NODES + 1) * (self._span / 2))
        nodes, tx, rx, taps = gains.shape
        powers = _FIT @ gains.view(np.float32).reshape(nodes, tx, -1).swapaxes(0, 1)
        return (powers.reshape(tx, -1, 2 * taps) @ self._taps).reshape(tx, nodes, rx, 2, -1)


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
        work = blocks * (size**1.25 + 300) * (1 if held else 1.5)  # Long blocks also leave the cache.
        choices.append((work, size, blocks))
    return min(choices)[1:]
