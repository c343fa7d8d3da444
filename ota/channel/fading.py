"""Tap gains as a function of time, which can be asked for in any order."""

import math

import numpy as np

from ota.arrays import Complex, Real
from ota.channel.profiles import LINE_OF_SIGHT_DOPPLER, DelayProfile
from ota.channel.seeds import Stream, generator

SINUSOIDS = 48
RENEWAL_PERIODS = 8
"""Doppler periods over which one draw of the sinusoids' weights gives way to the next."""
_SHIFTS = np.cos(np.pi * (np.arange(SINUSOIDS) + 0.5) / SINUSOIDS)


class Cables:
    """One matrix, [tx, rx], that never changes."""

    delays_s: Real = np.zeros(1)
    doppler_hz = 0.0

    def __init__(self, matrix: Complex) -> None:
        self._matrix = matrix.astype(np.complex64)
        self.tx_covariance = self._matrix.conj() @ self._matrix.T / matrix.shape[1]
        self.nominal_gain = float(np.mean(np.abs(matrix) ** 2))

    def gains(self, times_s: Real) -> Complex:
        return np.broadcast_to(self._matrix[..., None], (len(times_s), *self._matrix.shape, 1))


def cabling(tx: int, rx: int) -> Complex:
    """Return the AWGN model's matrix: receive antenna r hears transmit antenna r modulo their number.

    With too few receive antennas, each hears all through orthogonal rows, whose odd phases keep a codebook's
    precoder from cancelling.
    """
    sender, hearer = np.arange(tx)[:, None], np.arange(rx)
    if rx >= tx:
        return (hearer % tx == sender).astype(np.complex64)
    return np.exp(1j * (sender**2 - 2 * np.pi * sender * hearer / tx)).astype(np.complex64)


class Fading:
    """Rayleigh or Rice taps with the classical Doppler spectrum and Kronecker antenna correlation.

    A tap is a sum of sinusoids with Gaussian weights, so it is exactly Gaussian at any moment. The weights
    cross-fade to fresh ones at constant power, so that one long run also has the right averages.
    """

    nominal_gain = 1.0

    def __init__(
        self,
        profile: DelayProfile,
        doppler_hz: float,
        tx_correlation: Real,
        rx_correlation: Real,
        seed: int,
        ue: int,
    ) -> None:
        self.delays_s, self.doppler_hz = profile.delays_s, doppler_hz
        self._seed, self._ue = seed, ue
        self._shape = tx, rx, _ = len(tx_correlation), len(rx_correlation), len(profile.powers)
        self._roots = None
        if np.count_nonzero(tx_correlation) > tx or np.count_nonzero(rx_correlation) > rx:
            self._roots = _square_root(tx_correlation), _square_root(rx_correlation)
        scattered = profile.powers.copy()
        scattered[0] -= profile.line_of_sight
        self._amplitudes = np.sqrt(scattered / (2 * SINUSOIDS)).astype(np.float32)
        tx_turns, rx_turns = (
            generator(seed, Stream.LINE_OF_SIGHT, ue, end).random(count) for end, count in enumerate((tx, rx))
        )
        self._direct = np.sqrt(profile.line_of_sight) * np.exp(2j * np.pi * np.add.outer(tx_turns, rx_turns))
        self._has_direct_path = profile.line_of_sight > 0
        self._draws: dict[int, Complex] = {}
        share = profile.line_of_sight
        self.tx_covariance = (1 - share) * tx_correlation + share * np.eye(tx)

    def gains(self, times_s: Real) -> Complex:
        """Return [time, tx, rx, tap]."""
        periods = self.doppler_hz * times_s
        renewals = periods / RENEWAL_PERIODS
        tones = np.exp(2j * np.pi * periods[:, None] * _SHIFTS)
        gains = np.zeros((len(times_s), math.prod(self._shape)), np.complex64)
        for draw in range(math.floor(renewals.min()), math.ceil(renewals.max()) + 1):
            distance = renewals[:, None] - draw
            window = np.cos(np.pi / 2 * distance) * (np.abs(distance) < 1)
            gains += (window * tones).astype(np.complex64) @ self._weights(draw)
        taps = gains.reshape(-1, *self._shape)
        if self._has_direct_path:
            turn = np.exp(2j * np.pi * LINE_OF_SIGHT_DOPPLER * periods)
            taps[..., 0] += turn[:, None, None] * self._direct
        return taps

    def _weights(self, draw: int) -> Complex:
        """Return [sinusoid, (tx, rx, tap)]. Adding an antenna leaves the others' draws as they were."""
        if draw not in self._draws:
            tx, rx, taps = self._shape
            sources = (generator(self._seed, Stream.FADING, self._ue, antenna, draw) for antenna in range(tx))
            parts: np.ndarray = np.stack(
                [source.standard_normal((rx, 2 * SINUSOIDS * taps), np.float32) for source in sources]
            )
            if self._roots:
                parts = np.tensordot(self._roots[0], self._roots[1] @ parts, 1)
            weights = parts.view(np.complex64).reshape(tx, rx, SINUSOIDS, taps) * self._amplitudes
            self._draws = {kept: value for kept, value in self._draws.items() if abs(kept - draw) <= 2}
            self._draws[draw] = weights.transpose(2, 0, 1, 3).reshape(SINUSOIDS, -1)
        return self._draws[draw]


def _square_root(correlation: Real) -> Real:
    values, vectors = np.linalg.eigh(correlation)
    return ((vectors * np.sqrt(values.clip(0))) @ vectors.T).astype(np.float32)
