"""The slots of a point, in drops, through the loopback or a radio."""

import itertools
import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ota.channel.scene import slowest_doppler_hz
from ota.errors import RunError
from ota.pipeline.feed import slots_to_send
from ota.pipeline.link import Scored, run_link
from ota.pipeline.loop import check_loop
from ota.plan.frame import Plan
from ota.radio.base import RadioStatus
from ota.radio.loopback import Loopback
from ota.radio.open import RadioKeeper, end_run
from ota.radio.profile import Profile
from ota.studies.schema import StopSection


@dataclass(frozen=True)
class Drop:
    scored: list[Scored]
    slots_lost: int
    fades: float = math.inf
    """Independent states of the channel: its first, and one more each half Doppler period."""


def drop_seed(seed: int, drop: int) -> int:
    """The first drop is the experiment as `ota run` runs it. The others share no seed with a nearby one."""
    return int(np.random.default_rng([seed, drop]).integers(2**63)) if drop else seed


def _sizes(stop: StopSection) -> Iterator[int]:
    assert stop.slots is not None
    return (min(stop.drop_slots, stop.slots - first) for first in range(0, stop.slots, stop.drop_slots))


@dataclass(frozen=True)
class OnAir:
    """A point's profile, and the radio that stays open for all the points."""

    profile: Profile
    keeper: RadioKeeper


class Drops:
    """Iterate for the drops, and close when enough are in. `status` is then the radio's."""

    def __init__(self, plan: Plan, stop: StopSection, radio: OnAir | None) -> None:
        self._plan, self._stop = plan, stop
        self._drops = self._over_the_air(radio) if radio else self._simulated()
        self.status = RadioStatus()

    def __iter__(self) -> Iterator[Drop]:
        return self._drops

    def close(self) -> None:
        self._drops.close()

    def _simulated(self) -> Generator[Drop, None, None]:
        """Each drop has new fading, noise and payload, and a receiver that starts from nothing."""
        experiment, ofdm, settle = self._plan.experiment, self._plan.ofdm, self._stop.settle_slots
        settled = -np.inf
        if settle:
            sent = ofdm.slot_start(slots_to_send(self._plan, settle)) - ofdm.slot_lengths[0] / 2
            channel = experiment.channel
            settled = sent * (1 + channel.clock_ppm * 1e-6) + channel.delay_ns * 1e-9 * ofdm.sample_rate_hz
        doppler_hz, slot_s = slowest_doppler_hz(self._plan), ofdm.slot_lengths[0] / ofdm.sample_rate_hz
        for index, slots in enumerate(_sizes(self._stop)):
            plan = replace(
                self._plan,
                experiment=experiment.model_copy(update={"seed": drop_seed(experiment.seed, index)}),
            )
            radio = Loopback(plan)
            link = run_link(plan, radio, settle + slots)
            scored = [_without_arrays(pair) for pair in link if pair[0].start_sample > settled]
            self._note(link.with_warnings(radio.status()))
            fades = math.inf if doppler_hz is None else 1 + 2 * doppler_hz * slot_s * (slots - 1)
            yield Drop(scored, slots - len(scored), float(fades))

    def _over_the_air(self, on_air: OnAir) -> Generator[Drop, None, None]:
        """One run, cut into drops. If the signal is not found the rest is lost, which is a result too."""
        stop = self._stop
        check_loop(self._plan, on_air.profile)
        radio = on_air.keeper.open(on_air.profile, self._plan)
        with ExitStack() as stack:
            stack.callback(end_run, radio)
            link = run_link(self._plan, radio, stop.settle_slots + sum(_sizes(stop)))
            stream, silence, lost_before = itertools.islice(link, stop.settle_slots, None), [], 0
            try:
                for slots in _sizes(stop):
                    scored = []
                    try:
                        for pair in itertools.islice(stream, slots):
                            scored.append(_without_arrays(pair))
                    except RunError as error:
                        if not link.is_silent:
                            raise
                        silence.append(str(error))
                    lost = link.slots_lost - lost_before if not silence else slots - len(scored)
                    lost_before = link.slots_lost
                    yield Drop(scored, lost)
            finally:
                self._note(link.with_warnings(radio.status()), *silence)

    def _note(self, status: RadioStatus, *warnings: str) -> None:
        """Take the latest status, and keep the warnings of every drop."""
        every = dict.fromkeys([*self.status.warnings, *status.warnings, *warnings])
        self.status = replace(status, warnings=list(every))


def _without_arrays(scored: Scored) -> Scored:
    result, nmse = scored
    return replace(result, detail=None, feedback=None, soundings=()), nmse
