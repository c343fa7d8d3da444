"""Where a sweep's points and a data set's drops are worked out: on local cores or on a Dask cluster."""

import contextlib
import itertools
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Iterable
from typing import Any, Protocol, TypeVar

from ota import plugins
from ota.errors import InputError, RunError
from ota.experiment.section import Section
from ota.nodes.environment import child_environment


class Job(Protocol):
    """Its text names it in an error."""

    @property
    def task(self) -> Section: ...


AnyJob = TypeVar("AnyJob", bound=Job)
Finished = Generator[tuple[AnyJob, dict[str, Any]], None, None]
"""Each job with its answer, as they finish. Jobs start as answers are taken, so few are ever held."""

MAX_WORKERS = 1024
SCHEDULER_TIMEOUT_S = 10
WORKER_TIMEOUT_S = 60
_JOBS_PER_WORKER = 2


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_options(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers: cannot be {workers}. Use 1 to {MAX_WORKERS}.")
    if workers is not None and scheduler is not None:
        raise InputError("--workers: counts local processes, and --scheduler uses none. Give one of them.")


def on_cores(jobs: Iterable[AnyJob], workers: int) -> Finished[AnyJob]:
    """Unlike multiprocessing's, these workers never import the user's script, and end with this process."""
    waiting: queue.SimpleQueue[AnyJob | None] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[AnyJob, bytes]] = queue.SimpleQueue()
    unstarted = iter(jobs)

    def start(count: int) -> int:
        started = list(itertools.islice(unstarted, count))
        for job in started:
            waiting.put(job)
        return len(started)

    def feed(process: subprocess.Popen) -> None:
        assert process.stdin and process.stdout
        while job := waiting.get():
            line = b""
            with contextlib.suppress(OSError, ValueError):
                process.stdin.write(job.task.model_dump_json().encode() + b"\n")
                process.stdin.flush()
                line = process.stdout.readline()
            answers.put((job, line))
            if not line:
                return

    with contextlib.ExitStack() as stack:
        running = start(_JOBS_PER_WORKER * workers)
        for _ in range(min(workers, running)):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ota.studies.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=child_environment(),
                start_new_session=True,
            )
            stack.callback(_end, process)
            stack.callback(waiting.put, None)
            threading.Thread(target=feed, args=(process,), daemon=True).start()
        while running:
            job, line = answers.get()
            running += start(1) - 1
            if not line.endswith(b"\n"):
                raise RunError(f"A worker died while it measured {job}.")
            yield job, _fields(job, line)


def _end(process: subprocess.Popen) -> None:
    """A task left unsent to a dead worker breaks the pipe again, which must not hide why the sweep ends."""
    with contextlib.suppress(BrokenPipeError), process:
        process.kill()


def on_cluster(
    jobs: Iterable[AnyJob], address: str, blocks: plugins.Shipment | None = None
) -> Finished[AnyJob]:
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
        futures: dict[distributed.Future, AnyJob] = {}
        unstarted, finishing = iter(jobs), distributed.as_completed(loop=client.loop)

        def fill() -> None:
            room = _JOBS_PER_WORKER * max(sum(client.nthreads().values()), 1) - len(futures)
            for job in itertools.islice(unstarted, max(room, 0)):
                future = client.submit(answer, job.task.model_dump_json(), blocks, pure=False)
                futures[future] = job
                finishing.add(future)

        fill()
        for future in finishing:
            job = futures.pop(future)
            fill()
            try:
                line = future.result()
            except (Exception, distributed.client.CancelledError) as error:
                raise RunError(
                    f"The cluster failed at {job}: {error!r}\nEach worker needs ota installed."
                ) from None
            yield job, _fields(job, line)


def _fields(job: Job, line: str | bytes) -> dict[str, Any]:
    fields: dict[str, Any] = json.loads(line)
    if "error" in fields:
        raise RunError(f"At {job}: {fields['error']}")
    return fields
