"""The standard's equalizers, and the EVM and flatness of each layer (F.4, F.6, F.10; B.6, B.7)."""

import numpy as np

from ota.analysis.transmitter.demodulation import Demodulated, frequency_step, layer_slopes, zero_forcing
from ota.analysis.transmitter.pilots import mix, phasors, ratio
from ota.analysis.transmitter.trace import Trace
from ota.analysis.transmitter.wiring import Wiring
from ota.arrays import Complex, Real
from ota.plan.frame import Plan

EQUALIZER_S = 0.01
"""A base station's equalizer is the mean over this time."""
CONSTELLATION_POINTS = 3000
POINTS_A_SLOT = 300


class EvmMeter:
    """Sums are [..., layer, ...]. A leading axis of 2 is the low and the high end of the window."""

    def __init__(self, plan: Plan, wiring: Wiring) -> None:
        self._uplink, self._wiring, self._ofdm = plan.experiment.link == "uplink", wiring, plan.ofdm
        layers, symbols, subcarriers = len(plan.layers), plan.ofdm.symbols_per_slot, plan.ofdm.subcarriers
        self._held: list[Demodulated] = []
        self.slots = np.zeros(layers)
        self._data, self._dmrs = np.zeros((2, 2, layers))
        # Each of these has the error at both ends, then the reference's power.
        self._by_symbol, self._by_subcarrier = (
            np.zeros((3, layers, symbols)),
            np.zeros((3, layers, subcarriers)),
        )
        self._response = np.zeros((2, layers, subcarriers))
        self._noise_gain = np.zeros((layers, len(wiring.combiner)))
        self._offsets = np.zeros((2, layers))
        self._by_slot = Trace()
        self._points: list[list[Complex]] = [[] for _ in range(layers)]

    def add(self, slot: Demodulated) -> None:
        if self._held and (
            slot.capture != self._held[0].capture or slot.time_s - self._held[0].time_s > 0.995 * EQUALIZER_S
        ):
            self.flush()
        self._held.append(slot)
        if self._uplink:
            self.flush()

    def flush(self) -> None:
        slots, self._held = self._held, []
        if self._uplink:
            responses = [slot.reference.geometry.estimator.narrow(slot.pilots) for slot in slots]
        else:
            responses = self._base_station_responses(slots) if slots else []
        for slot, h in zip(slots, responses, strict=True):
            self._measure(slot, h * slot.paths[..., None])

    def _base_station_responses(self, slots: list[Demodulated]) -> list[Complex]:
        """Return B.6's mean amplitude and phase. A slot's own frequency correction sets its phase."""
        estimators = [slot.reference.geometry.estimator for slot in slots]
        places, inverse = np.unique(np.concatenate([e.positions for e in estimators]), return_inverse=True)
        columns = np.split(inverse, np.cumsum([len(e.positions) for e in estimators])[:-1])
        sums = np.zeros((len(slots[0].pilots), len(places)), complex)
        turns = []
        for slot, estimator, own in zip(slots, estimators, columns, strict=True):
            products = slot.pilots * sums[:, own].conj()
            if self._wiring.antennas is None:
                by_layer = (estimator.layers == np.arange(len(self.slots))[:, None]) @ products.sum(axis=0)
                turns.append(phasors(np.angle(by_layer))[estimator.layers])
            else:
                turns.append(phasors(np.angle(products.sum(axis=1, keepdims=True))))
            sums[:, own] += slot.pilots * turns[-1].conj()
        counts, (amplitudes, phases) = np.bincount(inverse), np.zeros((2, *sums.shape))
        for slot, turn, own in zip(slots, turns, columns, strict=True):
            amplitudes[:, own] += np.abs(slot.pilots)
            phases[:, own] += np.angle(slot.pilots * (turn * sums[:, own]).conj())
        amplitudes, phases = amplitudes / counts, np.angle(sums) + phases / counts
        # Crosstalk and mixtures pass through zero, where amplitude and phase cannot be averaged apart.
        direct = self._wiring.carried[..., None] & (self._wiring.antennas is not None)
        responses = []
        for estimator, turn, own in zip(estimators, turns, columns, strict=True):
            unwrapped = np.unwrap(phases[:, own] + np.angle(turn))
            polar = estimator.wide(amplitudes[:, own]) * phasors(estimator.wide(unwrapped).real)
            linear = estimator.wide(turn * sums[:, own] / counts[own])
            responses.append(np.where(direct, polar, linear).astype(np.complex64))
        return responses

    def _measure(self, slot: Demodulated, h: Complex) -> None:
        geometry, ideal, weights = slot.reference.geometry, slot.ideal, zero_forcing(h)
        layers = np.array([mix(weights, grid) for grid in (*slot.ends, slot.centre.grid)])
        present = geometry.data.any(axis=(1, 2)) & slot.paths.any(axis=0)
        offsets = np.zeros_like(self._offsets)
        if self._wiring.antennas is None:
            offsets[0] = frequency_step(layers[2], ideal, slot.times_s)
            times_s = slot.times_s - slot.times_s[geometry.estimator.symbols].mean()
            layers *= phasors(-2 * np.pi * np.outer(offsets[0], times_s))[..., None]
            moment, weight = layer_slopes(h, slot.reference).sum(axis=1)
            offsets[1] = -ratio(moment, weight, 0) / (2 * np.pi * self._ofdm.scs_hz)
        power = np.abs(ideal) ** 2
        gains = ratio((layers[2] * ideal.conj()).sum(axis=1), power.sum(axis=1), 0)
        if self._uplink:
            layers *= ratio(gains.conj(), np.abs(gains) ** 2, 0)[:, None]
        errors = (layers[:2] - ideal) * geometry.allocated
        points = [geometry.spread(error, undo=True) for error in errors]
        squares = np.abs(np.array([*points, geometry.spread(ideal, undo=True)])) ** 2 * geometry.data
        spectral = np.concatenate([np.abs(errors) ** 2, power[None]])
        dmrs = (spectral * (slot.reference.dmrs != 0)).sum(axis=3)
        data = squares.sum(axis=3)
        own = ratio(data[:2].sum(axis=2), data[2].sum(axis=1), 0) * present
        self.slots += present
        self._data += own
        self._dmrs += ratio(dmrs[:2].sum(axis=2), dmrs[2].sum(axis=1), 0) * present
        self._by_symbol += (data + dmrs * ~geometry.data.any(axis=2)) * present[:, None]
        self._by_subcarrier += (spectral * ((ideal != 0) & (slot.reference.dmrs == 0))).sum(axis=2) * present[
            :, None
        ]
        self._by_slot.add(slot.time_s, np.concatenate([own, present[None]]))
        self._offsets += offsets * present

        enhancement = np.abs(weights) ** 2
        response = ratio(np.abs(gains) ** 2, enhancement.sum(axis=1), 0)
        self._response += response, response > 0
        self._noise_gain += ratio(enhancement.sum(axis=2), (response > 0).sum(axis=1)[:, None], 0)
        if self.slots.max() * POINTS_A_SLOT <= CONSTELLATION_POINTS:
            for layer, grid in enumerate(geometry.spread(layers[2], undo=True)):
                values = grid[geometry.data[layer]]
                self._points[layer].append(values[:: len(values) // POINTS_A_SLOT + 1].copy())

    @property
    def ends_percent(self) -> Real:
        return 100 * np.sqrt(ratio(self._data, self.slots))

    @property
    def dmrs_percent(self) -> Real:
        """At the end of the window that is worse for the data (F.6)."""
        return 100 * np.sqrt(ratio(self._at_worse_end(self._dmrs), self.slots))

    @property
    def response_db(self) -> Real:
        """The mean over the slots of what the equalizer undoes, about its own mean, [layer, subcarrier]."""
        levels = 10 * np.log10(ratio(*self._response))
        known = np.isfinite(levels)
        return levels - ratio(np.nansum(levels, axis=1), known.sum(axis=1))[:, None]

    @property
    def offsets(self) -> Real:
        """Each layer's hertz and seconds beyond those of the chains, which mixed channels share."""
        return ratio(self._offsets, self.slots)

    def noise_percent(self, noise: Real) -> Real:
        """Return the EVM that this noise on each chain's subcarriers would cause alone."""
        return 100 * np.sqrt(ratio(self._noise_gain @ noise, self.slots))

    def curves(self) -> dict[str, np.ndarray]:
        times_s, slots = self._by_slot.points()
        sums = {"symbol": self._by_symbol, "subcarrier": self._by_subcarrier}
        sums["slot"] = slots.reshape(3, len(self.slots), -1)
        points = np.full((len(self.slots), CONSTELLATION_POINTS), np.nan, np.complex64)
        for row, pieces in zip(points, self._points, strict=True):
            values = np.concatenate(pieces)[:CONSTELLATION_POINTS]
            row[: len(values)] = values
        return {
            **{
                f"evm_percent_by_{name}": 100 * np.sqrt(ratio(self._at_worse_end(values), values[2]))
                for name, values in sums.items()
            },
            "slot_time_s": times_s,
            "response_db": self.response_db,
            "constellation": points,
        }

    def _at_worse_end(self, values: Real) -> Real:
        return values[self._data.argmax(axis=0), np.arange(len(self.slots))]
