"""Relative phase and power between chains (TS 38.101-1 6.4D.4, Annex G), and the codebooks they allow."""

from collections import deque
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ota.analysis.transmitter.pilots import ratio
from ota.analysis.transmitter.trace import Trace
from ota.arrays import Complex, Mask, Real
from ota.nr import codebooks

MAX_PHASE_DEG, MAX_POWER_DB, WINDOW_S = 40.0, 4.0, 0.02
ALIASING_DEG = 90
"""A pair that turns this far within a slot counts as turning, wherever it is at the slots' middles."""
Groups = list[list[int]]


class CoherenceMeter:
    """Any slot could have been that of the last SRS, so each is compared with all in the 20 ms before it."""

    def __init__(self, chains: int, slot_s: float) -> None:
        self._slot_s = slot_s
        self._recent: deque[tuple[float, Complex]] = deque()
        self._capture = -1
        self._trace = Trace()
        self.phase_deg, self.power_db = np.full((2, chains, chains), np.nan)
        """The greatest change of each pair."""
        self.observed_s = 0.0
        """The longest time over which slots were compared, with their own length."""

    def add(self, time_s: float, capture: int, gains: Complex, frequencies_hz: Real) -> None:
        """`gains` is each chain's response in the middle of the slot; 0 where it sends nothing."""
        if capture != self._capture:
            self._recent.clear()
        self._capture = capture
        while self._recent and time_s - self._recent[0][0] > WINDOW_S + self._slot_s / 2:
            self._recent.popleft()
        if self._recent:
            changes = gains * np.array([earlier for _, earlier in self._recent]).conj()
            sizes = np.abs(changes) / np.abs([earlier for _, earlier in self._recent]).clip(1e-30) ** 2
            pairs = changes[:, :, None] * changes[:, None].conj()
            phases = np.where(pairs != 0, np.abs(np.angle(pairs, deg=True)), np.nan)
            powers = np.abs(
                20 * np.log10(ratio(sizes[:, :, None] + np.where(pairs != 0, 0, np.nan), sizes[:, None]))
            )
            turning = 360 * self._slot_s * np.abs(np.subtract.outer(frequencies_hz, frequencies_hz))
            phases[-1] = np.where(
                (turning > ALIASING_DEG) & (pairs[-1] != 0), turning.clip(max=180), phases[-1]
            )
            self.phase_deg = np.fmax(self.phase_deg, np.fmax.reduce(phases))
            self.power_db = np.fmax(self.power_db, np.fmax.reduce(powers))
            self.observed_s = max(self.observed_s, time_s - self._recent[0][0] + self._slot_s)
        self._recent.append((time_s, gains))
        self._trace.add(time_s, [gains * gains[0].conj(), np.abs(gains) ** 2])

    @property
    def coherent(self) -> Mask:
        return (self.phase_deg <= MAX_PHASE_DEG) & (self.power_db <= MAX_POWER_DB)

    @property
    def would_drift_apart(self) -> bool:
        """Whether a coherent pair would pass the limit if it went on turning for the rest of the window."""
        return bool((self.coherent & (self.phase_deg * WINDOW_S > MAX_PHASE_DEG * self.observed_s)).any())

    def curves(self) -> dict[str, np.ndarray]:
        products, powers = np.split(self._trace.points()[1], 2)
        return {
            "relative_phase_deg": np.where(products != 0, np.angle(products, deg=True), np.nan),
            "relative_power_db": 10
            * np.log10(ratio(np.where(products != 0, powers.real, np.nan), powers[0].real)),
        }


def coherent_groups(coherent: Mask) -> Groups:
    """Put each antenna in the first group with all of whose members it is coherent."""
    groups: Groups = []
    for antenna in range(len(coherent)):
        group = next((group for group in groups if coherent[antenna, group].all()), None)
        if group is None:
            groups.append([antenna])
        else:
            group.append(antenna)
    return groups


def _needs(antennas: int) -> dict[str, Sequence[Sequence[int]]]:
    """Return the groups that each codebook needs, from the most coherent to the least."""
    if antennas == 8:
        return {
            name.partition("_")[0]: codebooks.coherent_groups(name) for name in codebooks.EIGHT_PORT_CODEBOOKS
        }
    kinds = {2: codebooks.COHERENCES[::-2], 4: codebooks.COHERENCES[::-1]}.get(antennas, ())
    return {kind: codebooks.coherent_groups(str(antennas), kind) for kind in kinds}


def supported_codebooks(coherent: Mask) -> list[str]:
    """Return the 8Tx codebooks, or with 2 or 4 antennas the kinds of coherence, the best first."""
    return [
        name for name, groups in _needs(len(coherent)).items() if all(_holds(coherent, g) for g in groups)
    ]


def better_numbering(coherent: Mask) -> tuple[str, list[int]] | None:
    """Return a better codebook that other port numbers would allow, with the antenna for each port."""
    for name, groups in _needs(len(coherent)).items():
        if all(_holds(coherent, group) for group in groups):
            break
        if order := _partition(coherent, list(range(len(coherent))), len(groups[0])):
            ports = [port for group in groups for port in group]
            return name, [order[ports.index(port)] for port in range(len(ports))]
    return None


def _holds(coherent: Mask, group: Sequence[int]) -> bool:
    return all(coherent[pair] for pair in combinations(group, 2))


def _partition(coherent: Mask, left: list[int], size: int) -> list[int] | None:
    if not left:
        return []
    for others in combinations(left[1:], size - 1):
        group = [left[0], *others]
        if _holds(coherent, group):
            rest = _partition(coherent, [antenna for antenna in left if antenna not in group], size)
            if rest is not None:
                return group + rest
    return None
