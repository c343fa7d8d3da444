"""The simulated radio."""

import math

import numpy as np

from ota.arrays import Complex
from ota.channel.simulator import Simulator
from ota.errors import InputError
from ota.experiment.adaptation import Steering
from ota.plan.frame import Plan
from ota.plan.schedule import with_steered_channel
from ota.radio.base import Block, RadioStatus


class Loopback:
    """A `Radio` that sends through the experiment's [channel]. Its stream begins at slot 0 of a frame.

    Where each UE has a receiver of its own, their antennas follow each other in every block.
    """

    cyclic = False

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._simulators = [Simulator(own) for own in plan.by_receiver()]
        self._steered: dict[str, object] = {}
        counts = [simulator.scene.rx for simulator in self._simulators]
        if len(set(counts)) > 1:
            raise InputError(
                f"channel.rx_antennas: the UEs would have {', '.join(map(str, counts))} antennas, and must "
                "all have as many.\nGive the key a value."
            )
        self.rx_antennas = sum(counts)
        self._ahead = [np.zeros((count, 0), np.complex64) for count in counts]
        """What each receiver has that another has yet to get."""
        self._received = 0

    def send(self, samples: Complex) -> None:
        if samples.ndim != 2 or len(samples) != self._plan.antennas:
            raise InputError(
                f"The loopback takes samples as [antenna, sample] for {self._plan.antennas} antennas, "
                f"but got the shape {samples.shape}."
            )
        # A caller may refill its buffer while these samples are still in flight.
        samples = np.array(samples, np.complex64, copy=samples.flags.writeable or None)
        for simulator in self._simulators:
            simulator.push(samples)

    def steer(self, steering: Steering) -> None:
        """Go on through the channel that a presenter asks for."""
        if steering.channel != self._steered:
            plans = with_steered_channel(self._plan, steering).by_receiver()
            self._simulators = list(map(Simulator.continued, self._simulators, plans))
            self._steered = steering.channel

    def finish(self) -> None:
        end = max(simulator.echoes_end for simulator in self._simulators)
        for simulator in self._simulators:
            simulator.finish(end)

    def receive(self) -> Block | None:
        if len(self._simulators) == 1:
            piece = self._simulators[0].pull()
            return None if piece is None else Block(samples=piece[1], start=piece[0])
        for index, simulator in enumerate(self._simulators):
            pieces = [samples for _, samples in iter(simulator.pull, None)]
            self._ahead[index] = np.hstack([self._ahead[index], *pieces]) if pieces else self._ahead[index]
        if not (count := min(own.shape[1] for own in self._ahead)):
            return None
        block = Block(np.concatenate([own[:, :count] for own in self._ahead]), self._received)
        self._ahead, self._received = [own[:, count:] for own in self._ahead], self._received + count
        return block

    def status(self) -> RadioStatus:
        simulator = self._simulators[self._plan.reported_receiver]
        scene = simulator.scene
        settings: dict[str, float | int | str] = {
            "sample_rate_hz": self._plan.ofdm.sample_rate_hz,
            "rx_antennas": scene.rx,
        }
        if scene.has_converter:
            settings["rx_gain_db"] = round(20 * math.log10(scene.converter_gain), 3)
        return RadioStatus(
            labels=["simulated", *scene.labels()],
            counters={"clipped": simulator.clipped} if scene.has_converter else {},
            warnings=list(dict.fromkeys(text for each in self._simulators for text in each.warnings())),
            settings=settings,
        )

    def close(self) -> None:
        """There is nothing to mute."""
