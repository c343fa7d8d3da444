"""Link adaptation: rank, TPMI and MCS from the SRS or the DMRS, with an outer loop on the CRCs (OLLA)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from statistics import fmean

import numpy as np

from ota.arrays import Complex, Real
from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.experiment.ue import UeSection
from ota.nr.coding.mcs import mcs_entry
from ota.nr.port_tables import codewords_of
from ota.plan.frame import Plan
from ota.plan.grant import UePlan
from ota.plan.resolve.adaptive import UeGrant, allowed_tpmis, chooses_precoder, codebook_of
from ota.plan.schedule import Schedule
from ota.rx.result import SlotDetail, SlotResult, Sounding
from ota.rx.scheduling.link_quality import highest_mcs
from ota.rx.scheduling.precoder_search import capacities, layer_sinrs

SAMPLES = 24
"""Subcarriers, spread over the allocation, on which a choice is made."""
_CODING_GAP_DB = 1.5
"""What a short LDPC block and the DMRS's estimate need beyond the BICM capacity."""
_STEP_DB = 0.25
"""The outer loop's step for a slot that fails whole."""
_FIRST_STEPS, _SETTLING_GRANTS = 4.0, 6
"""The steps begin so many times larger, and shrink over about so many grants."""
_SLOTS_IN_FLIGHT = 8
"""With more between a slot and the effect of its CRC, the step shrinks, or the loop would swing."""
_BACKOFF_LIMITS_DB = -8.0, 30.0
_HYSTERESIS = 0.004
"""Another precoder must promise this share more bits."""
_IDLE_LAYER = 0.15
"""A layer that carries less than this share of the mean, as on a blocked antenna, only wastes power."""
_MOST_MEMORY = 0.7
_MAX_SNR = 3e4


@dataclass
class _OuterLoop:
    backoff_db: float = 0.0
    failures: list[float] = field(default_factory=list)
    """The share of each slot's blocks that failed, since the last grant."""
    grants: int = 0
    limit: int = 0
    """1 if the last grant was the boldest there is, and -1 if the safest."""

    def update(self, target: float, delay_slots: int) -> None:
        """At rest, the steps up for failures cancel the steps down, which holds only at the target."""
        if not self.failures:
            return
        slots = len(self.failures)
        step = _STEP_DB * (1 + (_FIRST_STEPS - 1) * np.exp(-self.grants / _SETTLING_GRANTS))
        step *= min(_SLOTS_IN_FLIGHT / (slots + delay_slots), 1)
        change = step * (sum(self.failures) - target * slots) / max(target, 1 - target)
        if change * self.limit >= 0:
            self.backoff_db = float(np.clip(self.backoff_db + change, *_BACKOFF_LIMITS_DB))
        self.failures, self.grants = [], self.grants + 1


@dataclass(frozen=True)
class _Option:
    rank: int
    tpmi: int | None
    sinrs: Real
    """[layer, sample]."""


class Scheduler:
    """Sees the receiver's results and nothing else."""

    def __init__(self, plan: Plan, schedule: Schedule) -> None:
        self._plan, self._schedule = plan.without_channel(), schedule
        self._loops = [_OuterLoop() for _ in plan.ues]
        self._antennas: np.ndarray | None = None
        """The latest estimate on each subcarrier, over the noise, [rx, SRS port, subcarrier]."""
        self._owners = np.array([ue for ue, _ in plan.srs_ports])
        self._errors = np.zeros(len(plan.srs_ports))
        self._dmrs: SlotDetail | None = None

    def observe(self, result: SlotResult) -> None:
        for sounding in result.soundings if len(self._owners) else ():
            self._take(sounding)
        self._dmrs = result.feedback or self._dmrs
        for ue in {block.ue for block in result.blocks}:
            self._loops[ue].failures.append(fmean(not each.crc_ok for each in result.blocks if each.ue == ue))

    def _take(self, sounding: Sounding) -> None:
        fresh = sounding.h / np.sqrt(sounding.noise_power)[:, None, None]
        errors = sounding.error_power / sounding.noise_power.mean()
        if self._antennas is not None:
            for ue in set(self._owners[np.isfinite(errors)].tolist()):
                own = self._owners == ue
                fresh[:, own] = _smoothed(self._antennas[:, own], fresh[:, own], errors[own].mean())
            fresh = np.where(np.isnan(fresh), self._antennas, fresh)
        self._antennas, self._errors = fresh, np.where(np.isnan(errors), self._errors, errors)

    def forget(self) -> None:
        """Drop the channel, which is out of date, and the outer loops."""
        self._loops, self._antennas, self._dmrs = [_OuterLoop() for _ in self._loops], None, None

    def decide(self, grants: tuple[UeGrant, ...], steering: Steering) -> tuple[UeGrant, ...]:
        """Return the grants to follow `grants`. Each UE's takes the others' latest for interference."""
        widest, settings = self._schedule.widest(steering), self._plan.experiment.adaptation
        for ue in widest.received_ues:
            section = widest.experiment.ue[ue.index]
            if section.mcs != "auto" and not chooses_precoder(section):
                continue
            self._loops[ue.index].update(settings.target_bler, settings.delay_slots)
            options = list(self._options(ue, section, grants, steering))
            for grant, limit in self._ranked(ue, section, options):
                trial = (*grants[: ue.index], grant, *grants[ue.index + 1 :])
                try:
                    self._schedule.plan_of(trial, steering)
                except InputError:
                    continue  # A rule of the standard forbids it, as for some ranks beside other UEs.
                grants, self._loops[ue.index].limit = trial, limit
                break
        return grants

    def _options(
        self, ue: UePlan, section: UeSection, grants: tuple[UeGrant, ...], steering: Steering
    ) -> Iterator[_Option]:
        """Yield the best precoder of each rank."""
        margin = 10 ** ((_CODING_GAP_DB + self._loops[ue.index].backoff_db) / 10)
        plan, now = self._schedule.plan_of(grants, steering), grants[ue.index]
        if not chooses_precoder(section):
            if (sinrs := self._from_dmrs(plan, ue, margin)) is not None:
                yield _Option(now.rank, now.tpmi, sinrs)
            return
        if (gram := self._from_srs(plan, ue, margin)) is None or self._antennas is None:
            return
        choices = allowed_tpmis(section)
        share = len(self._antennas) // (1 + len(plan.paired_with(ue.index)))
        for rank, tpmis in choices.items():
            if rank <= max(min(ue.rank, share), min(choices)):
                sinrs = layer_sinrs(gram, codebook_of(section), rank, tpmis)
                bits = capacities(sinrs)
                if rank == now.rank and now.tpmi in tpmis:
                    bits[tpmis.index(now.tpmi)] *= 1 + _HYSTERESIS
                best = int(bits.argmax())
                by_layer = np.log1p(sinrs[:, best]).mean(axis=1)
                if rank == min(choices) or by_layer.min() > _IDLE_LAYER * by_layer.mean():
                    yield _Option(rank, tpmis[best], sinrs[:, best])

    def _from_srs(self, plan: Plan, ue: UePlan, margin: float) -> Complex | None:
        """Return G[sample, antenna, antenna]. The estimate's error counts as noise."""
        if self._antennas is None:
            return None
        ports = self._owners
        known = np.isfinite(self._antennas[0, ports == ue.index]).all(axis=0)
        inside = known & _subcarriers(plan, ue)
        if not known.any():
            return None
        places = _spread(np.flatnonzero(inside if inside.any() else known))
        channel = np.nan_to_num(self._antennas[:, :, places].transpose(2, 0, 1))
        own = channel[:, :, ports == ue.index]
        noise = margin * (1 + self._errors[ports == ue.index].mean()) + np.mean(np.abs(own) ** 2) / _MAX_SNR
        covariance = noise * np.eye(own.shape[1])
        for other in plan.paired_with(ue.index):
            if other.srs and other.srs.ports == len(other.antennas):
                heard = channel[:, :, ports == other.index] @ other.precoder[0]
                heard *= _subcarriers(plan, other)[places, None, None]
                covariance = covariance + heard @ heard.conj().mT
        return np.asarray(own.conj().mT @ np.linalg.solve(covariance, own), np.complex64)

    def _from_dmrs(self, plan: Plan, ue: UePlan, margin: float) -> Real | None:
        """Return the SINRs of the layers as they were last sent, [layer, sample]."""
        if self._dmrs is None:
            return None
        own = np.array([layer.ue == ue.index for layer in self._plan.received_layers])
        h = self._dmrs.h / np.sqrt(self._dmrs.noise_power * margin)[:, None, None, None]
        h = h.reshape(len(h), len(own), -1).transpose(2, 0, 1)
        if not len(known := np.flatnonzero(np.isfinite(h[:, 0, own]).any(axis=1))):
            return None
        h = np.nan_to_num(h[_spread(known)]).astype(complex)
        errors = np.linalg.inv(np.eye(len(own)) + h.conj().mT @ h).diagonal(axis1=1, axis2=2).real
        return np.asarray(1 / errors[:, own].T.clip(1e-12, 1) - 1)

    def _ranked(self, ue: UePlan, section: UeSection, options: list[_Option]) -> list[tuple[UeGrant, int]]:
        """Return a grant for each option, by falling throughput, with its `_OuterLoop.limit`."""
        rated = []
        for option in options:
            rank, bits, chosen, ends = option.rank, 0.0, [], set()
            codewords = np.split(option.sinrs, [rank // 2] * (codewords_of(rank) - 1))
            for index, sinrs in enumerate(codewords):
                schemes = _schemes(section, index)
                mcs = highest_mcs(sinrs, schemes)
                bits += 0 if mcs is None else len(sinrs) * schemes[mcs][0] * schemes[mcs][1]
                chosen.append(min(schemes) if mcs is None else mcs)
                is_top = mcs == max(schemes) and rank == options[-1].rank
                ends.add(1 if is_top else -1 if mcs is None and rank == options[0].rank else 0)
            grant = UeGrant(ue.index, rank, option.tpmi, tuple(chosen) if len(chosen) > 1 else chosen[0])
            rated.append((bits, grant, ends.pop() if len(ends) == 1 else 0))
        return [(grant, limit) for _, grant, limit in sorted(rated, key=lambda each: -each[0])]


def _smoothed(earlier: np.ndarray, fresh: np.ndarray, error: float) -> np.ndarray:
    """Average two estimates as far as their difference is noise, which it is only on a slow channel."""
    both = np.isfinite(earlier) & np.isfinite(fresh)
    if not both.any():
        return fresh
    earlier = earlier * np.exp(1j * np.angle(np.vdot(earlier[both], fresh[both])))
    power, change = np.mean(np.abs(fresh[both]) ** 2), np.mean(np.abs(fresh - earlier)[both] ** 2)
    memory = min(error * power / (power + error) / (change + 1e-30), _MOST_MEMORY)
    return np.where(both, fresh + memory * (earlier - fresh), fresh)


def _schemes(section: UeSection, codeword: int) -> dict[int, tuple[int, float]]:
    """Return the order and code rate of each MCS that a codeword may have."""
    if section.mcs != "auto":
        mcs = section.mcs if isinstance(section.mcs, int) else section.mcs[codeword % len(section.mcs)]
        return {mcs: mcs_entry(section.mcs_table, mcs, section.transform_precoding, section.pi2bpsk)}
    return _whole_table(section.mcs_table, section.transform_precoding)


@cache
def _whole_table(table: str, transform_precoding: bool) -> dict[int, tuple[int, float]]:
    schemes = {}
    for mcs in count():
        try:
            schemes[mcs] = mcs_entry(table, mcs, transform_precoding)
        except InputError:
            break
    return schemes


def _subcarriers(plan: Plan, ue: UePlan) -> np.ndarray:
    return np.isin(np.arange(plan.ofdm.prbs), plan.experiment.prbs_of(ue.index)).repeat(12)


def _spread(places: np.ndarray) -> np.ndarray:
    return np.asarray(places[(2 * np.arange(SAMPLES) + 1) * len(places) // (2 * SAMPLES)])
