"""Measuring one task, wherever it is sent. As a program it reads tasks and writes outcomes, a line each."""

import json
import os
import queue
import sys
import threading
from dataclasses import asdict
from importlib.metadata import version

from threadpoolctl import threadpool_limits

from ota import log, plugins
from ota.errors import OtaError, RunError
from ota.plan.compile import compile_plan
from ota.studies import dataset, link, required_snr, retransmission, sequences, transmitter, waveform
from ota.studies.drops import OnAir
from ota.studies.metrics import Outcome
from ota.studies.points import Task


def measure(task: Task, radio: OnAir | None = None) -> Outcome:
    # Threads would add up in an order of their own, and the numbers would differ between machines.
    with threadpool_limits(1):
        if task.sequences:
            return sequences.measure_sequences(*task.sequences)
        assert task.experiment is not None and task.stop.slots is not None
        plan = compile_plan(task.experiment)
        if task.retransmission:
            return retransmission.measure_retransmission(plan, compile_plan(task.retransmission), task.stop)
        if task.measure == "peaks":
            return waveform.measure_envelope(plan, task.stop.slots)
        if task.measure == "ptrs-collisions":
            return waveform.measure_collisions(plan)
        if task.measure == "transmitter":
            return transmitter.measure_transmitter(plan, task.stop.slots, radio)
        if task.measure == "required-snr":
            return required_snr.measure_required_snr(plan, task.stop, task.throughput_target)
        return link.measure_link(plan, task.stop, radio)


def answer(request: str, blocks: plugins.Shipment | None = None) -> str:
    """Return the outcome of a task, or its error. Both travel as JSON."""
    try:
        if blocks:
            blocks.install()
        fields = json.loads(request)
        if (wanted := fields["ota_version"]) != version("ota"):
            raise RunError(
                f"A worker has ota {version('ota')}, not {wanted}. Install the same version on all."
            )
        if "drops" in fields:
            return json.dumps(dataset.packed(dataset.simulate(dataset.Batch.model_validate_json(request))))
        return json.dumps(asdict(measure(Task.model_validate_json(request))))
    except (OtaError, MemoryError) as error:
        return json.dumps({"error": str(error) or "A worker ran out of memory. Use fewer with --workers."})


def _serve() -> None:
    log.follow_parent()
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            requests.put(line)
        os._exit(0)  # The sweep is over or was killed, so the point in hand is of no use.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        print(answer(requests.get().decode()), file=answers, flush=True)


if __name__ == "__main__":
    _serve()
