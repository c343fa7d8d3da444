"""A radio made of real devices: scaling, calibration and the virtual array on top of their drivers."""

import copy
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ota.arrays import Complex
from ota.errors import RunError
from ota.plan.frame import Plan
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware.calibration import Calibration, StreamCorrector, correct_period, load_calibration
from ota.radio.hardware.device import Device, addresses, device_class
from ota.radio.hardware.exits import call_at_exit, cancel_at_exit
from ota.radio.hardware.levels import DcRemover, LevelMeter, dac_scale
from ota.radio.hardware.tuning import Tuning, plan_tuning, virtual_turns
from ota.radio.hardware.virtual import spatial_channel
from ota.radio.profile import Profile, Role

_CHECK_INTERVAL_S = 1.0
_MAX_UNALIGNED_CAPTURES = 8


def prepare(profile: Profile, plan: Plan, role: Role) -> tuple[Tuning, dict[str, Role], Calibration | None]:
    """Check everything that can be checked without a device."""
    tuning = plan_tuning(profile, plan, role)
    calibration = load_calibration(Path(profile.calibration), tuning) if profile.calibration else None
    return tuning, addresses(profile, role), calibration


class HardwareRadio:
    """One device, or one for each direction, repeating a frame."""

    cyclic = True

    def __init__(self, profile: Profile, plan: Plan, role: Role = "both") -> None:
        self._profile = profile
        self._tuning, roles, self._calibration = prepare(profile, plan, role)
        self._status = RadioStatus()
        self._turns = virtual_turns(profile, plan) if profile.virtual else None
        self.rx_antennas = self._turns.antennas if self._turns else len(profile.rx_channels)
        self._meter = LevelMeter(profile, self._tuning.rx_channels, int(plan.ofdm.slot_lengths.min()))
        self._dc = DcRemover(plan.ofdm.frame_samples)
        self._corrector = None
        if self._calibration and self._tuning.rx_channels:
            chains = self._calibration.chains("rx", self._tuning.rx_channels)
            self._corrector = StreamCorrector(chains, self._tuning.sample_rate_hz)
        self._label()
        self._devices: dict[Role, Device] = {}
        self._sending = False
        self._captures = 0
        self._stacked = 0
        self._unaligned = 0
        self._checked_at = time.monotonic()
        call_at_exit(self.close)
        with self._muted_on_failure():
            for address, part in roles.items():
                self._devices[part] = device_class(profile)(
                    address, profile, self._tuning.for_role(part), self._status
                )
                self._devices[part].configure()

    def send(self, samples: Complex) -> None:
        device = self._device("tx")
        if self._turns and self._profile.virtual:
            samples = self._turns.spread(spatial_channel(self._profile.virtual, len(samples)) @ samples)
        if self._calibration:
            chains = self._calibration.chains("tx", self._tuning.tx_channels)
            samples = correct_period(samples, chains, self._tuning.sample_rate_hz)
        scale, level_dbfs = dac_scale(samples, self._profile.tx_level_dbfs)
        self._status.settings.update(tx_scale=scale, tx_level_dbfs=round(level_dbfs, 2))
        if level_dbfs < self._profile.tx_level_dbfs - 0.01:
            self._status.warnings.append(
                f"The peaks would clip the DAC at {self._profile.tx_level_dbfs:g} dBFS, "
                f"so the signal is sent at {level_dbfs:.1f} dBFS."
            )
        with self._muted_on_failure():
            device.repeat(np.ascontiguousarray(samples * scale, np.complex64))
        self._sending = True

    def finish(self) -> None:
        """Do nothing: the frame repeats until `close`."""

    def receive(self) -> Block | None:
        if not self._tuning.rx_channels or (self._tuning.tx_channels and not self._sending):
            return None
        with self._muted_on_failure():
            self._check_transmitter()
            block = self._device("rx").receive()
            if block is None:
                return None
            self._captures += block.new_capture
            self._status.settings["captures"] = self._captures
            self._meter.add(block.samples)
            if self._profile.remove_dc:
                self._dc.remove(block.samples)
            if self._corrector:
                block = replace(block, samples=self._corrector.correct(block))
            return self._stack(block) if self._turns else block

    def status(self) -> RadioStatus:
        if not self._tuning.rx_channels:
            with self._muted_on_failure():
                self._check_transmitter()
        status = copy.deepcopy(self._status)
        self._meter.report(status)
        return status

    def close(self) -> None:
        failures = []
        interruption = None
        while self._devices:
            part, device = next(iter(self._devices.items()))
            try:
                device.close()
            except RunError as error:
                failures.append(str(error))
            except BaseException as error:
                # A second Ctrl-C must not leave the transmitter on: start on this device again, once.
                if interruption is None:
                    interruption = error
                    continue
            del self._devices[part]
        cancel_at_exit(self.close)
        self._status.warnings += failures
        if interruption:
            raise interruption
        if failures:
            raise RunError("\n".join(failures))

    def _label(self) -> None:
        profile, status = self._profile, self._status
        status.settings["mode"] = "stream" if self._tuning.stream else "capture"
        if self._turns:
            status.labels.append(
                f"virtual array: spatial channel emulated, {self._turns.antennas} antennas "
                f"over {self._turns.chains} RF chain{'s' * (self._turns.chains > 1)}"
            )
            status.counters["unaligned_captures"] = 0
        if profile.calibration:
            status.labels.append("chain calibration applied")
            status.settings["calibration"] = Path(profile.calibration).name
            if not profile.limits.phase_repeats:
                status.warnings.append(
                    "This radio's chains take new phases each time it is tuned. "
                    "The calibration's delays and gains hold, and its phases may not."
                )

    def _device(self, part: Role) -> Device:
        device = self._devices.get("both") or self._devices.get(part)
        if device is None:
            raise RunError(f"{self._profile.name}: the radio is closed, or was not opened for {part}.")
        return device

    def _check_transmitter(self) -> None:
        """Notice the loss of a device that only transmits, as nothing else touches it."""
        if "tx" in self._devices and time.monotonic() - self._checked_at >= _CHECK_INTERVAL_S:
            self._devices["tx"].check()
            self._checked_at = time.monotonic()

    def _stack(self, capture: Block) -> Block | None:
        assert self._turns is not None
        frame = self._turns.stack(capture.samples)
        if frame is not None:
            self._unaligned = 0
            self._stacked += frame.shape[1]
            return Block(frame, self._stacked - frame.shape[1], new_capture=True)
        self._status.counters["unaligned_captures"] += 1
        self._unaligned += 1
        if self._unaligned >= _MAX_UNALIGNED_CAPTURES:
            raise RunError(
                f"{self._profile.name}: no signal found: the turns of the virtual array were not all there "
                f"in any of {self._unaligned} captures in a row.\n"
                + "\n".join(
                    self.status().warnings or ["Check the cable from each TX to its RX, and the gains."]
                )
            )
        return None

    @contextmanager
    def _muted_on_failure(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            try:
                self.close()
            except RunError as unmuted:
                raise RunError(f"{error}\n{unmuted}") from error
            raise
        except BaseException:
            with suppress(RunError):
                self.close()
            raise
