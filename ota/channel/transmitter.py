"""The transmitters' front ends: IQ imbalance, carrier leakage and the amplifier, in that order."""

import numpy as np

from ota.arrays import Complex, Real
from ota.channel.amplifier import Amplifiers
from ota.channel.power import antenna_powers
from ota.channel.seeds import Stream, generator
from ota.channel.senders import Sender
from ota.nr.modulation import modulate, shaping_response
from ota.plan.frame import Plan

_ENVELOPE_SAMPLES = 1 << 15


def iq_weights(gain_db: float, phase_deg: float) -> tuple[complex, complex]:
    """Return (a, b) of a x + b conj(x), for a modulator whose Q branch alone has the wrong gain and phase."""
    quadrature = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    return complex(1 + quadrature) / 2, complex(1 - quadrature) / 2


class FrontEnd:
    """Levels refer to each transmitter's busiest antenna, which all of a codebook's precoders load alike."""

    def __init__(self, plan: Plan, senders: list[Sender]) -> None:
        self._plan, keys = plan, plan.experiment.channel
        self._direct, self._image = iq_weights(keys.tx_iq_gain_db, keys.tx_iq_phase_deg)
        self._leakage = self._amplifiers = None
        self.reach = 0
        """Samples that `apply` takes off each end."""
        if keys.carrier_leakage_dbc is None and keys.amplifier is None:
            return
        self._powers = antenna_powers(plan)
        busiest = np.concatenate([[self._powers[own.antennas].max()] * len(own.antennas) for own in senders])
        if keys.carrier_leakage_dbc is not None:
            phases = np.exp(
                2j * np.pi * generator(plan.experiment.seed, Stream.LEAKAGE).random(plan.antennas)
            )
            self._leakage = (np.sqrt(busiest * 10 ** (keys.carrier_leakage_dbc / 10)) * phases).astype(
                np.complex64
            )
        if keys.amplifier is not None:
            self._amplifiers = Amplifiers(
                keys.amplifier, busiest, (plan.ofdm.subcarriers / 2 + 1) / plan.ofdm.fft_size
            )
            self.reach = self._amplifiers.reach

    def apply(self, x: Complex) -> Complex:
        """Return what the antennas send for x[antenna, sample], which it may reuse."""
        if self._image:
            x = self._direct * x + self._image * x.conj()
        if self._leakage is not None:
            x += self._leakage[:, None]
        return self._amplifiers.apply(x) if self._amplifiers else x

    def linear_gains(self) -> np.ndarray:
        """Return each antenna's Bussgang gain for data, E[y conj(x)] / E[|x|^2]. The rest is distortion."""
        gains = np.full(self._plan.antennas, self._direct)
        if self._amplifiers:
            envelopes = np.empty((len(gains), _ENVELOPE_SAMPLES))
            for ue in self._plan.ues:
                envelopes[ue.antennas] = _envelope(self._plan, ue.index)
            drive = self._powers[:, None] * (abs(self._direct) ** 2 + abs(self._image) ** 2)
            gains *= (self._amplifiers.gain(envelopes * drive) * envelopes).mean(axis=1)
        return gains


def _envelope(plan: Plan, ue: int) -> Real:
    """Return typical powers of the samples of a UE's data symbols, with a mean of 1."""
    own = plan.ues[ue]
    if not (own.transform_precoding and own.layers):  # Many subcarriers add up to Gaussian noise.
        return -np.log((np.arange(_ENVELOPE_SAMPLES) + 0.5) / _ENVELOPE_SAMPLES)
    layout = plan.grants_of(ue)[0].layout
    order, width = layout.codewords[0].transport.modulation_order, len(layout.parts[0].subcarriers)
    bits = np.random.default_rng(0).integers(
        2, size=order * width * (_ENVELOPE_SAMPLES // width), dtype=np.uint8
    )
    spread = np.fft.fft(modulate(bits, order).reshape(-1, width))
    shaped = spread * shaping_response(own.shaping, width) if own.shaping else spread
    powers = np.abs(np.fft.ifft(shaped, 4 * width).ravel()[:_ENVELOPE_SAMPLES]) ** 2
    return powers / powers.mean()
