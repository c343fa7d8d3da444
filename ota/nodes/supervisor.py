"""Starts the nodes of `ota run`, watches them, and leaves none behind."""

import contextlib
import json
import queue
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from ota.errors import InputError, OtaError, RunError
from ota.experiment.loader import dump_experiment
from ota.nodes.addresses import private_address, remove_private_address
from ota.nodes.environment import child_environment
from ota.nodes.stop import Stop, signal_name
from ota.pipeline.progress import Progress
from ota.plan.frame import Plan
from ota.radio.open import mute_orphan
from ota.radio.profile import Profile
from ota.rx.workers import default_threads

TICK_S = 0.1
STALL_S = 30.0
"""The run is given up when a node has been suspended for this long."""
IDLE_S = 300.0
"""It is also given up when no sample has moved and no node has computed for this long."""
STOP_GRACE_S = 20.0
"""A node that is still there this long after being told to stop is killed."""
EXIT_WAIT_S = 2.0
"""After a complete run, how long the other nodes get to exit unasked."""


class _Node:
    def __init__(self, name: str, job: dict[str, Any], events: "queue.SimpleQueue[dict[str, Any]]") -> None:
        self.name = name
        self.report: dict[str, Any] | None = None
        self.suspended_s = 0.0
        # A plain interpreter, unlike multiprocessing, never imports the user's script again. In a session
        # of its own, the node outlives the terminal's processes for long enough to mute the radio.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "ota.nodes.child", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(receiver_threads=max(1, default_threads() - 1)),
            start_new_session=True,
        )
        self._orders: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._orders.put(job)
        self._reader = threading.Thread(target=self._read, args=(events,), daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()

    @property
    def has_exited(self) -> bool:
        if self.process.poll() is not None:
            self._reader.join(1)
        return self.process.returncode is not None

    @property
    def was_killed(self) -> bool:
        """Whether it had no chance to clean up."""
        return self.has_exited and self.process.returncode != 0 and self.report is None

    def failure(self) -> OtaError | None:
        if self.report is not None:
            return (InputError if self.report["status"] == 2 else RunError)(self.report["error"])
        if not self.was_killed:
            return None
        code = self.process.returncode
        how = f"was killed by {signal_name(-code)}" if code < 0 else f"exited with status {code}"
        return RunError(f"The {self.name} node {how}, so the run ended early.")

    def activity(self) -> str:
        try:
            return str(psutil.Process(self.process.pid).status())
        except psutil.Error:
            return psutil.STATUS_DEAD

    def stop(self, reason: str) -> None:
        self._orders.put(reason)
        if hasattr(signal, "SIGCONT"):
            self.process.send_signal(signal.SIGCONT)

    def _write(self) -> None:
        """In a thread, because a node that is not reading yet would block a large job."""
        assert self.process.stdin is not None
        with contextlib.suppress(OSError), self.process.stdin as pipe:
            for _ in ("job", "reason to stop"):
                pipe.write(json.dumps(self._orders.get()).encode() + b"\n")
                pipe.flush()

    def _read(self, events: "queue.SimpleQueue[dict[str, Any]]") -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            for line in pipe:
                with contextlib.suppress(ValueError):
                    event = json.loads(line)
                    if isinstance(event, dict) and "error" in event:
                        self.report = event
                    elif isinstance(event, dict):
                        events.put(event)
        events.put({})


class Supervisor:
    """The processes of one run."""

    def __init__(self, plan: Plan, profile: Profile, folder: Path, record: bool) -> None:
        self._profile = profile
        self._jobs = {
            "experiment": dump_experiment(plan.experiment),
            "folder": str(folder.absolute()),
            "record": record,
        }
        self._events: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._nodes: list[_Node] = []
        self._addresses: list[str] = []
        self._flowing = False
        self._idle_s = 0.0

    def run(self, stop: Stop, progress: Progress) -> None:
        """Return once every node has gone; raise what ended the run if it was not complete."""
        failure: BaseException | None = None
        try:
            self._start()
            self._watch(stop, progress)
        except BaseException as error:
            failure = error
        self._stop_all(str(failure or "The run is over."))
        self._relay_progress(progress, wait=False)
        if any(node.was_killed for node in self._nodes if node.name in ("radio", "tx radio")):
            try:
                mute_orphan(self._profile)
            except RunError as unmuted:
                raise RunError(f"{failure or self._first_cause()}\n{unmuted}") from unmuted
        if failure := failure or self._first_cause():
            raise failure

    def _start(self) -> None:
        roles = {"tx radio": "tx", "rx radio": "rx"} if self._profile.two_devices else {"radio": "both"}
        profile = self._profile.model_dump(mode="json")
        self._addresses = [private_address() for _ in roles]
        jobs: dict[str, dict[str, Any]] = {"rx": {"addresses": self._addresses}}
        for (name, role), address in zip(roles.items(), self._addresses, strict=True):
            jobs[name] = {"profile": profile, "role": role, "address": address}
        jobs["tx"] = {"address": self._addresses[0]}
        for name, job in jobs.items():
            self._nodes.append(_Node(name, self._jobs | job, self._events))

    def _watch(self, stop: Stop, progress: Progress) -> None:
        rx, *others = self._nodes
        while not rx.has_exited:
            stop.check()
            self._relay_progress(progress, wait=True)
            failures = [failure for node in others if (failure := node.failure())]
            if failures and not self._flowing and (cause := self._first_cause()):
                raise cause
            # Once samples flow, the rx node learns of a failure by itself, after storing what is in flight.
            for node in others if failures else ():
                node.stop(str(failures[0]))
            self._raise_if_stalled()
        if cause := self._first_cause():
            raise cause
        self._wait(others, EXIT_WAIT_S)

    def _relay_progress(self, progress: Progress, wait: bool) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                event = self._events.get(block=wait, timeout=TICK_S)
                wait = False
                if "progress" in event:
                    self._flowing, self._idle_s = True, 0.0
                    progress(*event["progress"])

    def _raise_if_stalled(self) -> None:
        """Count ticks and not the clock, and never a node that computes: compiling and load are no stall."""
        activities = [node.activity() for node in self._nodes]
        if not {psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP} & set(activities):
            self._idle_s += TICK_S
        for node, activity in zip(self._nodes, activities, strict=True):
            node.suspended_s = node.suspended_s + TICK_S if activity == psutil.STATUS_STOPPED else 0.0
            if node.suspended_s > STALL_S:
                raise RunError(
                    f"The {node.name} node was suspended for {STALL_S:g} s, so the run ended early."
                )
        if self._idle_s > IDLE_S:
            raise RunError(f"No samples moved between the nodes for {IDLE_S:g} s, so the run ended early.")

    def _first_cause(self) -> OtaError | None:
        """Return the root cause: a killed node, else a node's own error, else a `PeerError`."""
        failed = [node for node in self._nodes if node.failure()]
        failed.sort(key=lambda node: (not node.was_killed, bool(node.report and node.report["secondary"])))
        return failed[0].failure() if failed else None

    def _stop_all(self, reason: str) -> None:
        for node in self._nodes:
            node.stop(reason)
        self._wait(self._nodes, STOP_GRACE_S)
        for node in self._nodes:
            node.process.kill()
            node.process.wait()
        for address in self._addresses:
            remove_private_address(address)

    @staticmethod
    def _wait(nodes: list[_Node], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not all(node.has_exited for node in nodes):
            time.sleep(0.01)
