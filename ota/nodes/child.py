"""A node as `ota run` starts it.

Standard input brings the job as a line of JSON, then perhaps a reason to stop. Its end is one too, so a node
never outlives the process that started it. Standard output carries events, a line of JSON each.
"""

import contextlib
import json
import os
import sys
import threading
import time
import tomllib
import traceback
from pathlib import Path
from typing import Any, BinaryIO

from ota import log
from ota.errors import OtaError
from ota.experiment.loader import load_experiment
from ota.nodes.session import PeerError
from ota.nodes.stop import Stop, Stopped
from ota.pipeline.failure import describe_failure
from ota.plan.compile import compile_plan

ORPHANED = "The process that started the run is gone."
FORCED_EXIT_S = 40
"""A node that is stuck in a driver this long after being told to stop exits without cleaning up."""


class _Events:
    def __init__(self) -> None:
        self._pipe = os.dup(1)
        # What drivers print must reach neither this pipe nor the JSON on the parent's standard output.
        os.dup2(2, 1)

    def send(self, **event: Any) -> None:
        with contextlib.suppress(OSError):
            os.write(self._pipe, json.dumps(event).encode() + b"\n")


def main(name: str) -> int:
    events = _Events()
    log.follow_parent()
    parent = os.fdopen(os.dup(0), "rb")
    with Stop(f"The {name} node") as stop:
        try:
            job = parent.readline()
            if not job.endswith(b"\n"):
                return 1
            threading.Thread(target=_follow_parent, args=(parent, stop), daemon=True).start()
            _work(name, json.loads(job), stop, events)
        except BaseException as error:
            if not isinstance(error, OtaError | Stopped | OSError | MemoryError):
                traceback.print_exc()
            status = error.exit_status if isinstance(error, OtaError) else 1
            events.send(error=describe_failure(error), status=status, secondary=isinstance(error, PeerError))
            return status
    return 0


def _follow_parent(parent: BinaryIO, stop: Stop) -> None:
    reason = parent.readline()
    stop.request(json.loads(reason) if reason.endswith(b"\n") else ORPHANED)
    time.sleep(FORCED_EXIT_S)
    os._exit(1)


def _work(name: str, job: dict[str, Any], stop: Stop, events: _Events) -> None:
    plan = compile_plan(load_experiment(tomllib.loads(job["experiment"])))
    if name == "tx":
        from ota.nodes.tx import transmit

        transmit(plan, job["address"], None, stop, say=_ignore)
    elif name == "rx":
        from ota.nodes.rx import receive

        def progress(received: int, lost: int) -> None:
            events.send(progress=(received, lost))

        receive(plan, job["addresses"], None, Path(job["folder"]), job["record"], 0, stop, progress, _ignore)
    else:
        from ota.nodes.addresses import remove_private_address
        from ota.nodes.radio import serve_radio
        from ota.radio.profile import Profile

        profile = Profile.model_validate(job["profile"])
        try:
            stop.check()
            serve_radio(plan, profile, job["role"], job["address"], None, stop, _ignore)
        finally:
            remove_private_address(job["address"])


def _ignore(_: str) -> None:
    """Only the supervisor prints."""


if __name__ == "__main__":
    status = main(sys.argv[1])
    sys.stderr.flush()
    # The thread that follows the parent holds a file's lock, on which the interpreter's shutdown could abort.
    os._exit(status)
