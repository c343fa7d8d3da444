"""Downlink beams from the UEs' latest CSI-RS estimates, for each precoding group.

V holds the strongest right singular vectors of a UE's channel over the group, one for each of its layers.
"svd" sends along them. "zf" takes the UE's columns of A (AᴴA)⁻¹, where A holds the V of all paired UEs,
so that no layer reaches another's direction. Each column is then scaled to unit power.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from ota.plan.beams import pack
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.plan.resolve.precoding import precoding_groups
from ota.rx.result import Sounding

_LOADING = 1e-9
"""On the diagonal of AᴴA, which is singular in a group that a UE has no part of."""

_LEAST_REPORTED = 0.9
"""The share of the CSI-RS that a UE must hear, or its beams are older than the delay says."""

Directions = Callable[[int, tuple[int, ...]], np.ndarray]


class Beamformer:
    """Sees the receivers' estimates and nothing else."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan.without_channel()
        self._groups = precoding_groups(plan.experiment.carrier, plan.ues[0].precoding.prg_size)
        self._firsts = np.unique(self._groups, return_index=True)[1]
        self._soundings: dict[int, Sounding] = {}
        self._weights = {ue.index: ue.precoder[self._firsts] for ue in plan.ues}
        self._beams: tuple[str, ...] | None = ()
        self._reports: Counter[int] = Counter()

    @property
    def warnings(self) -> list[str]:
        most = max(self._reports.values(), default=0)
        return [
            f"The receiver of {ue.name} missed much of the CSI-RS, so its beams, and the others' nulls on "
            "it, were late or absent."
            for ue in self._plan.ues
            if self._reports[ue.index] + 1 < _LEAST_REPORTED * most
        ]

    def observe(self, ue: int, sounding: Sounding) -> None:
        self._soundings[ue], self._beams = sounding, None
        self._reports[ue] += 1

    def forget(self) -> None:
        self._soundings, self._beams = {}, ()

    def decide(self) -> tuple[str, ...]:
        """Return each UE's beams as `GrantChange` holds them. A UE not yet heard from keeps the plan's."""
        if self._beams is None:
            directions = cache(self._directions)
            self._beams = tuple(
                pack(self._choose(ue, directions))
                if section.learns_beams and ue.index in self._soundings
                else ""
                for ue, section in zip(self._plan.ues, self._plan.experiment.ue, strict=True)
            )
        return self._beams

    def _choose(self, ue: UePlan, directions: Directions) -> np.ndarray:
        experiment = self._plan.experiment
        precoding, prbs = experiment.ue[ue.index].precoding, experiment.prbs_of(ue.index)
        weights = directions(ue.index, prbs)
        if precoding and precoding.beams == "zf":
            others = [
                directions(other.index, tuple(sorted({*prbs} & {*experiment.prbs_of(other.index)})))
                for other in self._plan.paired_with(ue.index)
                if other.index in self._soundings
            ]
            every = np.concatenate([weights, *others], axis=2)
            gram = every.conj().mT @ every + _LOADING * np.eye(every.shape[2])
            weights = every @ np.linalg.inv(gram)[:, :, : ue.rank]
        norms, earlier = np.linalg.norm(weights, axis=1, keepdims=True), self._weights[ue.index]
        weights = np.where(norms > 0, weights / np.where(norms > 0, norms, 1), earlier)
        self._weights[ue.index] = _in_phase(weights, earlier)
        return self._weights[ue.index]

    def _directions(self, ue: int, prbs: tuple[int, ...]) -> np.ndarray:
        """Return V[group, antenna, layer] over these PRBs; zero in a group with none of them."""
        sounding, inside = self._soundings[ue], np.isin(np.arange(len(self._groups)), prbs)
        h = (sounding.h / np.sqrt(sounding.noise_power)[:, None, None]).astype(complex)
        h = h.reshape(*h.shape[:2], -1, 12).transpose(2, 0, 3, 1).reshape(len(inside), -1, h.shape[1])
        grams = np.add.reduceat(h.conj().mT @ h * inside[:, None, None], self._firsts)
        strongest = np.linalg.eigh(grams)[1][:, :, ::-1][:, :, : self._plan.ues[ue].rank]
        return np.asarray(strongest * np.logical_or.reduceat(inside, self._firsts)[:, None, None])


def _in_phase(weights: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """A beam's phase is free. Keep it smooth across groups and over time, so that a UE can track it."""
    steps = np.angle(np.sum(weights[:-1].conj() * weights[1:], axis=1))
    weights = weights * np.exp(-1j * np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0))[:, None]
    return np.asarray(weights * np.exp(-1j * np.angle(np.sum(earlier.conj() * weights, axis=(0, 1)))))
