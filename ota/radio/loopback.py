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
    """A `Radio` that sends through the experiment's [channel]. Its stream begins at slot 0 of a frame."""

    cyclic = False

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._simulator = Simulator(plan)
        self._steered: dict[str, object] = {}
        self.rx_antennas = self._simulator.scene.rx

    def send(self, samples: Complex) -> None:
        if samples.ndim != 2 or len(samples) != self._plan.antennas:
            raise InputError(
                f"The loopback takes samples as [antenna, sample] for {self._plan.antennas} antennas, "
                f"but got the shape {samples.shape}."
            )
        # A caller may refill its buffer while these samples are still in flight.
        self._simulator.push(np.array(samples, np.complex64, copy=samples.flags.writeable or None))

    def steer(self, steering: Steering) -> None:
        """Go on through the channel that a presenter asks for."""
        if steering.channel != self._steered:
            self._simulator = self._simulator.continued(with_steered_channel(self._plan, steering))
            self._steered = steering.channel

    def finish(self) -> None:
        self._simulator.finish()

    def receive(self) -> Block | None:
        piece = self._simulator.pull()
        return None if piece is None else Block(samples=piece[1], start=piece[0])

    def status(self) -> RadioStatus:
        simulator, scene = self._simulator, self._simulator.scene
        settings: dict[str, float | int | str] = {
            "sample_rate_hz": self._plan.ofdm.sample_rate_hz,
            "rx_antennas": self.rx_antennas,
        }
        if scene.has_converter:
            settings["rx_gain_db"] = round(20 * math.log10(scene.converter_gain), 3)
        return RadioStatus(
            labels=["simulated", *scene.labels()],
            counters={"clipped": simulator.clipped} if scene.has_converter else {},
            warnings=simulator.warnings(),
            settings=settings,
        )

    def close(self) -> None:
        """There is nothing to mute."""
