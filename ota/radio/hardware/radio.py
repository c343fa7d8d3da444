"""A radio made of real devices: scaling, calibration and the virtual array on top of their drivers."""

import copy
import math
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError, RunError
from ota.plan.frame import Plan
from ota.radio.base import Block, RadioStatus
from ota.radio.hardware import alignment
from ota.radio.hardware import calibration as chains
from ota.radio.hardware.calibration import Calibration, Chain
from ota.radio.hardware.device import Device, Logbook, addresses, device_class
from ota.radio.hardware.exits import call_at_exit, cancel_at_exit
from ota.radio.hardware.levels import DcRemover, LevelMeter, dac_scale
from ota.radio.hardware.probe import Paths, Probe
from ota.radio.hardware.tuning import Tuning, plan_tuning, virtual_turns
from ota.radio.hardware.virtual import spatial_channel
from ota.radio.profile import Profile, Role

_CHECK_INTERVAL_S = 1.0
_MAX_UNALIGNED_CAPTURES = 8
_MAX_BROKEN_CAPTURES = 32
_RUN_KEYS = {
    *("name", "description", "tx_channels", "rx_channels", "tx_gain_db", "rx_gain_db", "tx_level_dbfs"),
    *("mode", "capture_frames", "remove_dc", "calibration", "virtual", "limits", "lead_time_s"),
    *("reference_channel", "reference_interval_s", "rx_full_scale_dbm"),
}
"""The keys of a profile that can change without retuning."""


def prepare(profile: Profile, plan: Plan, role: Role) -> tuple[Tuning, dict[str, Role], Calibration | None]:
    """Check everything that can be checked without a device."""
    tuning = plan_tuning(profile, plan, role)
    path = profile.calibration
    calibration = chains.load_calibration(Path(path), profile, tuning) if path else None
    return tuning, addresses(profile, role), calibration


class HardwareRadio:
    """One device, or one for each direction, repeating a frame."""

    cyclic = True

    def __init__(self, profile: Profile, plan: Plan, role: Role = "both") -> None:
        self.profile = self._tuned_profile = profile
        self._role = role
        self._devices: dict[Role, Device] = {}
        self._closed = self._running = False
        self.restart(profile, plan)

    def needs_retuning(self, profile: Profile, plan: Plan) -> bool:
        return not (
            self._devices
            and profile.differences(self._tuned_profile) <= _RUN_KEYS
            and self._tuned.covers(plan_tuning(profile, plan, self._role))
            and not (self._tuned.tx_dram and profile.mode == "stream")
        )

    def restart(self, profile: Profile, plan: Plan, retune: bool = False) -> None:
        if self._closed:
            raise InputError(f"{profile.name}: the radio is closed. Use it inside its `with` block.")
        tuning, roles, calibration = prepare(profile, plan, self._role)
        self.mute()
        if retune or self.needs_retuning(profile, plan):
            self._tune(profile, tuning, roles)
        # The streams stay as they were opened, with all their channels.
        stream = tuning.stream and (self._tuned.stream or profile.mode == "stream")
        self._profile, self.tuning = profile, replace(tuning, stream=stream, tx_dram=self._tuned.tx_dram)
        vars(self._status).update(vars(copy.deepcopy(self._status_as_tuned)))
        self._turns = virtual_turns(profile, plan) if profile.virtual else None
        self.rx_antennas = self._turns.antennas if self._turns else len(profile.rx_channels)
        self._channels = tuple(c for c in tuning.rx_channels if c != profile.reference_channel)
        self._meter = LevelMeter(profile, self._channels, int(plan.ofdm.slot_lengths.min()))
        self._dc = DcRemover(plan.ofdm.frame_samples)
        self._captures = self._stacked = self._unaligned = 0
        self._checked_at = self._referenced_at = time.monotonic()
        self._frame: Complex | None = None
        self._label()
        self._calibrate(calibration)
        with self._muted_on_failure():
            for part, device in self._devices.items():
                device.begin_run(profile, self.tuning.for_role(part))
        self._running = not tuning.tx_channels

    def send(self, samples: Complex) -> None:
        self._device("tx")
        if self._turns and self._profile.virtual:
            samples = self._turns.spread(spatial_channel(self._profile.virtual, len(samples)) @ samples)
        self._frame = samples
        with self._muted_on_failure():
            self._check_units()
            self._send_frame()

    def finish(self) -> None:
        """Do nothing: the frame repeats until `mute` or `close`."""

    def receive(self) -> Block | None:
        if not (self._channels and self._running):
            return None
        with self._muted_on_failure():
            self._check_transmitter()
            if (
                self._reference
                and time.monotonic() - self._referenced_at > self._profile.reference_interval_s
            ):
                self._send_frame()
            block = self._device("rx").receive()
            if block is None:
                return None
            block = replace(block, samples=block.samples[: len(self._channels)])
            self._captures += block.new_capture
            self._status.settings["captures"] = self._captures
            self._meter.add(block.samples)
            if self._profile.remove_dc:
                self._dc.remove(block.samples)
            if self._corrector:
                block = replace(block, samples=self._corrector.correct(block))
            return self._stack(block) if self._turns else block

    def capture(self, period: Complex | None) -> Complex:
        """Repeat [channel, sample], or nothing, and return a period or more as the ADCs gave it."""
        with self._muted_on_failure():
            if period is not None:
                scale, _ = dac_scale(period, self._profile.tx_level_dbfs)
                self._repeat(period * scale)
            for _ in range(_MAX_BROKEN_CAPTURES):
                block = self._device("rx").receive()
                if block is not None and block.samples.shape[1] >= self.tuning.period:
                    return block.samples
            raise RunError(
                f"{self._profile.name}: it gives no whole frame without a gap.\n"
                "Use fewer PRBs or channels, a faster link, or a host with less to do."
            )

    def probe(self, cfo_hz: float = 0) -> Paths:
        """Measure the path from each TX channel to each RX channel, without any calibration."""
        probe = Probe(self.tuning)
        return probe.measure(self.capture(probe.samples), cfo_hz)

    def status(self) -> RadioStatus:
        if not self._channels:
            with self._muted_on_failure():
                self._check_transmitter()
        status = copy.deepcopy(self._status)
        self._meter.report(status)
        return status

    def mute(self) -> None:
        self._running = False
        with self._muted_on_failure():
            for device in self._devices.values():
                device.mute()

    def close(self) -> None:
        self._closed = True
        self._release()

    def _tune(self, profile: Profile, tuning: Tuning, roles: dict[str, Role]) -> None:
        self._release()
        self._tuned_profile, self._tuned, self._status = profile, tuning, RadioStatus()
        call_at_exit(self.close)
        with self._muted_on_failure():
            for address, part in roles.items():
                own = tuning.for_role(part)
                self._devices[part] = device_class(profile)(address, profile, own, self._status)
                self._devices[part].configure()
        name = uuid.uuid4().hex[:12]
        for side, channels in (("tx", tuning.tx_channels), ("rx", tuning.rx_channels)):
            if channels:
                self._status.settings[f"{side}_tuning"] = name
        self._status_as_tuned = copy.deepcopy(self._status)

    def _calibrate(self, calibration: Calibration | None) -> None:
        profile, tuning = self._profile, self.tuning
        repeat = profile.limits.phase_repeats and all(d.phases_repeat() for d in self._devices.values())
        self._status.settings["phases_repeat"] = str(repeat).lower()
        self._tx_chains = [Chain(channel=channel) for channel in tuning.tx_channels]
        self._reference: Sequence[Chain] = ()
        self._corrector = None
        if calibration is None:
            return
        calibration = chains.valid_part(calibration, profile, self._status, repeat)
        self._tx_chains = calibration.chains("tx", tuning.tx_channels)
        if calibration.reference and profile.reference_channel is not None:
            self._reference = calibration.chains("reference", tuning.tx_channels)
        if self._channels:
            rx_chains = calibration.chains("rx", self._channels)
            self._corrector = chains.StreamCorrector(rx_chains, tuning.sample_rate_hz)

    def _check_units(self) -> None:
        unit_channels = int(self._status.settings.get("unit_channels", 0))
        if unit_channels and "both" in self._devices:
            log = Logbook(self._status, self._profile.name)
            alignment.check_units(self.probe(), self.tuning, unit_channels, log)

    def _send_frame(self) -> None:
        assert self._frame is not None
        samples, level_dbfs = self._frame, self._profile.tx_level_dbfs
        tx_chains = self._tx_chains if self._profile.reference_channel is None else self._follow_reference()
        if self._profile.calibration or self._reference:
            samples = chains.correct_period(samples, tx_chains, self.tuning.sample_rate_hz)
        scale, sent_dbfs = dac_scale(samples, level_dbfs)
        if sent_dbfs < level_dbfs - 0.01 and "tx_scale" not in self._status.settings:
            self._status.warnings.append(
                f"The peaks would clip the DAC at {level_dbfs:g} dBFS, "
                f"so the signal is sent at {sent_dbfs:.1f} dBFS."
            )
        self._status.settings.update(tx_scale=scale, tx_level_dbfs=round(sent_dbfs, 2))
        self._repeat(samples * scale)
        self._running, self._referenced_at = True, time.monotonic()

    def _repeat(self, period: Complex) -> None:
        self._device("tx").repeat(np.ascontiguousarray(period, np.complex64))

    def _follow_reference(self) -> list[Chain]:
        """Return the TX chains as they are now. With no calibration, the run's first phases are held."""
        now = alignment.reference_chains(self.probe(), self.tuning, self._profile.name)
        settings = self._status.settings
        if not self._reference:
            self._reference = now
            for chain in now:
                settings[f"tx{chain.channel}_reference_delay_ns"] = chain.delay_ns
                settings[f"tx{chain.channel}_reference_phase_deg"] = chain.phase_deg
        tracked = chains.drifted(self._tx_chains, self._reference, now)
        turns = (new.phase_deg - old.phase_deg for new, old in zip(tracked, self._tx_chains, strict=True))
        settings["reference_drift_deg"] = round(max(abs(math.remainder(turn, 360)) for turn in turns), 1)
        settings["reference_probes"] = int(settings.get("reference_probes", 0)) + 1
        return tracked

    def _release(self) -> None:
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
        if failures:
            self._status.warnings += failures
        if interruption:
            raise interruption
        if failures:
            raise RunError("\n".join(failures))

    def _label(self) -> None:
        status = self._status
        status.settings["mode"] = "stream" if self.tuning.stream else "capture"
        status.settings["dc_removed"] = str(self._profile.remove_dc).lower()
        if self._turns:
            status.labels.append(
                f"virtual array: spatial channel emulated, {self._turns.antennas} antennas "
                f"over {self._turns.chains} RF chain{'s' * (self._turns.chains > 1)}"
            )
            status.counters["unaligned_captures"] = 0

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
            return Block(frame, self._stacked - frame.shape[1], True, capture.time_s)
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
                self._release()
            except RunError as unmuted:
                raise RunError(f"{error}\n{unmuted}") from error
            raise
        except BaseException:
            with suppress(RunError):
                self._release()
            raise
