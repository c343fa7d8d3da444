"""The true channel, worked out from the seed apart from the samples. Only scoring may look at it."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ota.arrays import Complex
from ota.channel.scene import Scene
from ota.nr.modulation import shaping_response
from ota.plan.frame import Plan
from ota.plan.grant import Grant

_PIECES = 8
"""Moments in a symbol at which the taps are averaged."""


class Truth:
    """What a perfect estimator would report for the loopback of a plan."""

    def __init__(self, plan: Plan, scene: Scene | None = None) -> None:
        self._plan, ofdm = plan, plan.ofdm
        self._scene = scene = scene or Scene(plan)
        self._frequencies = (np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2) / ofdm.fft_size
        shifts = np.empty(scene.tx)
        for oscillator, antennas in scene.tx_oscillators.items():
            shifts[antennas] = oscillator.offset_hz / ofdm.sample_rate_hz
        on_air = self._frequencies / scene.clock_ratio + shifts[:, None, None]
        # Each oscillator is read at its antennas' earliest tap, so only later delay turns its offset.
        self._lags = {
            oscillator: round(scene.tap_delays[antennas].min())
            for oscillator, antennas in scene.tx_oscillators.items()
        }
        turns = -on_air * scene.tap_delays[:, :, None]
        for oscillator, antennas in scene.tx_oscillators.items():
            turns[antennas] += shifts[antennas, None, None] * self._lags[oscillator]
        self._taps = np.exp(2j * np.pi * turns).astype(np.complex64)
        chains = np.exp(-2j * np.pi * on_air * scene.rx_delays[:, None])
        chains[: plan.antennas] *= scene.front_end.linear_gains()[:, None, None]
        self._chains = (chains * scene.iq_direct * scene.converter_gain).astype(np.complex64)

    @property
    def noise_power(self) -> float:
        """The noise on one resource element of one antenna, without interference or distortion."""
        scene = self._scene
        return (
            scene.noise_power
            * scene.converter_gain**2
            * (abs(scene.iq_direct) ** 2 + abs(scene.iq_image) ** 2)
        )

    def channel(
        self,
        slot: int,
        start_sample: int,
        cfo_hz: float,
        dmrs_positions: Sequence[int] | None = None,
        grants: Sequence[Grant] | None = None,
    ) -> Complex:
        """Return h[rx, layer, symbol, subcarrier of the carrier], NaN outside a layer's allocation.

        It is the gain from a unit-power data symbol to the FFT output, with the slot taken to begin at
        `start_sample` and sample n turned by exp(-2j pi cfo_hz (n - start_sample) / rate). The oscillators'
        common phase in each symbol is part of it. With `dmrs_positions`, the third axis has those instead,
        each the mean over its one or two symbols. `grants` replaces the plan's grants of this slot.
        """
        plan = self._plan
        layers = plan.received_layers
        if grants is None:
            grants = plan.received_grants(slot)
        else:
            layers = tuple(layer for grant in grants for layer in grant.ue.layers)
        every = dmrs_positions is None
        positions = range(plan.ofdm.symbols_per_slot) if dmrs_positions is None else dmrs_positions
        h = np.full(
            (self._scene.rx, len(layers), len(positions), plan.ofdm.subcarriers), np.nan, np.complex64
        )
        antennas = cache(partial(self.antenna_channel, slot, start_sample, cfo_hz))
        for grant in grants:
            ue = grant.ue
            first = layers.index(ue.layers[0])
            for index, position in enumerate(positions):
                parts = [
                    part
                    for part in grant.layout.parts
                    if position in (part.symbols if every else part.dmrs_positions)
                ]
                if not parts:
                    continue
                symbols = range(position, position + (1 if every else ue.dmrs_length))
                ports = _precode(
                    grant, np.mean([antennas(symbol)[ue.antennas] for symbol in symbols], axis=0)
                )
                for part in parts:
                    band = slice(part.subcarriers.start, part.subcarriers.stop)
                    shaping = shaping_response(ue.shaping, len(part.subcarriers)) if ue.shaping else 1
                    h[:, first : first + len(ue.layers), index, band] = ports[..., band] * shaping
        return h

    def antenna_channel(self, slot: int, start_sample: int, cfo_hz: float, symbol: int) -> Complex:
        """Return the same gain for any symbol, before precoding, [tx, rx, subcarrier of the carrier]."""
        scene, ofdm = self._scene, self._plan.ofdm
        size, body = ofdm.fft_size, int(ofdm.body_starts[slot, symbol])
        window = scene.events.before_slips(start_sample + body)
        edges = np.linspace(0, size, _PIECES + 1).astype(int)
        correction = np.exp(-2j * np.pi * cfo_hz / ofdm.sample_rate_hz * (body + np.arange(size)))
        common = scene.rx_oscillator.phasor(window, size) * correction / size
        for span, gain in scene.events.gain_steps(window, size):
            common[span] *= gain
        for span in scene.events.silences(round((window - scene.delay) / scene.clock_ratio), size):
            common[span] = 0
        weights = np.empty((_PIECES, scene.tx), np.complex64)
        for oscillator, antennas in scene.tx_oscillators.items():
            phasor = oscillator.phasor(window - self._lags[oscillator], size)
            weights[:, antennas] = np.add.reduceat(common * phasor, edges[:-1])[:, None]
        gains = scene.gains(window + (edges[:-1] + edges[1:] - 1) / 2)
        taps = (gains * weights[:, :, None, None]).sum(axis=0)

        middle = (size - 1) / 2
        sent_at = (window + middle - scene.delay) / scene.clock_ratio - middle
        late = sent_at - body - ofdm.slot_starts[slot]
        late -= ofdm.frame_samples * round(late / ofdm.frame_samples)
        timing = np.exp(2j * np.pi * self._frequencies * late).astype(np.complex64)
        return ((taps @ self._taps) * self._chains * timing)[: self._plan.antennas]


def _precode(grant: Grant, antennas: Complex) -> Complex:
    """Turn [the UE's antenna, rx, subcarrier] into [rx, layer, subcarrier]."""
    count, rx, subcarriers = antennas.shape
    by_prb = antennas.reshape(count, rx, -1, 12).transpose(2, 1, 3, 0).reshape(-1, rx * 12, count)
    ports = (by_prb @ grant.ue.precoder).reshape(subcarriers // 12, rx, 12, -1)
    return ports.transpose(1, 3, 0, 2).reshape(rx, -1, subcarriers)
