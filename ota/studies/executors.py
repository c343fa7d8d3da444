"""Where points are measured: in this process, on the local cores, or on a Dask cluster."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence

from ota import plugins
from ota.errors import InputError, RunError
from ota.nodes.environment import child_environment
from ota.studies.metrics import Outcome
from ota.studies.points import Point

Finished = Generator[tuple[Point, Outcome], None, None]

MAX_WORKERS = 1024
SCHEDULER_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 60


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_turn(points: Sequence[Point]) -> Finished:
    """Measure one point at a time in this process, as a radio needs."""
    for point in points:
        from ota.studies.worker import measure

        yield point, measure(point.task, point.radio)


def on_cores(points: Sequence[Point], workers: int) -> Finished:
    """Unlike multiprocessing's, these workers never import the user's script, and end with this process."""
    waiting: queue.SimpleQueue[Point] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[Point, bytes]] = queue.SimpleQueue()
    for point in points:
        waiting.put(point)

    def feed(process: subprocess.Popen) -> None:
        assert process.stdin and process.stdout
        with contextlib.suppress(queue.Empty):
            while True:
                point, line = waiting.get_nowait(), b""
                with contextlib.suppress(OSError, ValueError):
                    process.stdin.write(point.task.model_dump_json().encode() + b"\n")
                    process.stdin.flush()
                    line = process.stdout.readline()
                answers.put((point, line))
                if not line:
                    return

    with contextlib.ExitStack() as stack:
        for _ in range(min(workers, len(points))):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ota.studies.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=child_environment(),
                start_new_session=True,
            )
            stack.callback(_end, process)
            threading.Thread(target=feed, args=(process,), daemon=True).start()
        for _ in points:
            point, line = answers.get()
            if not line.endswith(b"\n"):
                raise RunError(f"A worker died while it measured {point}.")
            yield point, _outcome(point, line)


def _end(process: subprocess.Popen) -> None:
    """A task left unsent to a dead worker breaks the pipe again, which must not hide why the sweep ends."""
    with contextlib.suppress(BrokenPipeError), process:
        process.kill()


def on_cluster(points: Sequence[Point], address: str, blocks: plugins.Shipment) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler: Dask is not installed. Run: pip install 'ota[cluster]'") from None
    from ota.studies.worker import answer

    try:
        client = distributed.Client(address, timeout=SCHEDULER_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler: {address} is no address ({error}). Write it like tcp://HOST:8786."
        ) from None
    except OSError:
        raise RunError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_TIMEOUT_S)
        except TimeoutError:
            raise RunError(
                f"The scheduler has no workers. Start some with `dask worker {address}`."
            ) from None
        futures = {
            client.submit(answer, point.task.model_dump_json(), blocks, pure=False): point for point in points
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            point = futures.pop(future)
            try:
                line = future.result()
            except (Exception, distributed.client.CancelledError) as error:
                raise RunError(
                    f"The cluster failed at {point}: {error!r}\nEach worker needs ota installed."
                ) from None
            yield point, _outcome(point, line)


def _outcome(point: Point, line: str | bytes) -> Outcome:
    fields = json.loads(line)
    if "error" in fields:
        raise RunError(f"At {point}: {fields['error']}")
    return Outcome(**fields)
