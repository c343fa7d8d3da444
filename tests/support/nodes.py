"""Nodes in threads and in processes, and a faulty wire between them."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager, suppress

import psutil
import zmq

from ota.nodes import wire
from ota.nodes.radio import serve_radio
from ota.nodes.rx import receive
from ota.nodes.stop import Stop
from ota.nodes.tx import transmit
from ota.pipeline.progress import ignore_progress
from ota.pipeline.setup import load_plan, load_radio
from ota.results.folder import create_run_folder
from ota.results.run import open_run

PATIENCE_S = 240
"""Only a hang takes this long, even while the kernels compile on a loaded machine."""

SMALL = {
    "carrier": {"prbs": 8},
    "ue": [{"ports": [0, 1], "mcs": 10}],
    "channel": {"model": "TDLA30", "snr_db": 30, "doppler_hz": 10, "cfo_hz": 900, "delay_ns": 31000},
}


def small_plan(slots=40, overrides=None):
    return load_plan(SMALL, overrides or {}, slots)


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def slot_lines(folder):
    return [json.loads(line) for line in (folder / "slots.jsonl").read_text().splitlines()]


class NodeThread:
    def __init__(self, name, work):
        self.stop = Stop(f"The {name} node")
        self.said = []
        self._future = Future()
        self.thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self.thread.start()

    def _run(self, work):
        try:
            self._future.set_result(work(self.stop, self.said.append))
        except BaseException as error:
            self._future.set_exception(error)

    def result(self):
        return self._future.result(PATIENCE_S)

    def hear(self, words):
        def said():
            over = self._future.done()
            lines = [line for line in self.said if words in line]
            assert lines or not over, self.result()
            return lines

        return until(said)[0]

    @property
    def address(self):
        return self.hear("Listening on").split()[-1]


class Threads:
    """The three nodes as threads of this process, talking through real sockets."""

    def __init__(self, folder):
        self._folder = folder
        self._nodes = []

    def radio(
        self,
        plan,
        address="tcp://127.0.0.1:*",
        keys=None,
        profile="loopback",
        role="both",
        overrides=(),
        stay=False,
    ):
        loaded = load_radio(profile, overrides)
        return self._start(
            "radio", lambda stop, say: serve_radio(plan, loaded, role, address, keys, stop, say, stay)
        )

    def tx(self, plan, address, keys=None):
        return self._start("tx", lambda stop, say: transmit(plan, address, keys, stop, say))

    def rx(self, plan, *addresses, keys=None, record=False, wait_s=PATIENCE_S):
        folder = create_run_folder(self._folder / f"run{len(self._nodes)}", "")

        def work(stop, say):
            receive(plan, addresses, keys, folder, record, wait_s, stop, ignore_progress, say)
            return open_run(folder)

        node = self._start("rx", work)
        node.folder = folder
        return node

    def close(self):
        for node in self._nodes:
            node.stop.request("The test is over.")
        for node in self._nodes:
            node.thread.join(PATIENCE_S)

    def _start(self, name, work):
        self._nodes.append(NodeThread(name, work))
        return self._nodes[-1]


@contextmanager
def faulty_wire(radio_address, drop=(), repeat=(), delay=(), watch=lambda chunk: None):
    """Yield an address that leads to a radio node, and mistreat the sample messages with these numbers."""
    context = zmq.Context()
    context.linger = 0
    near, far = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    address = f"tcp://127.0.0.1:{near.bind_to_random_port('tcp://127.0.0.1')}"
    far.connect(radio_address)
    closing = threading.Event()

    def carry():
        held = []
        while not closing.is_set():
            for source in zmq.select([near, far], [], [], 0.02)[0]:
                frames = source.recv_multipart()
                number, body = wire.decode(frames)
                outgoing = [frames]
                if isinstance(body, wire.Chunk):
                    watch(body)
                    if number in delay:
                        held.append(frames)
                        continue
                    outgoing, held = outgoing * (1 + (number in repeat) - (number in drop)) + held, []
                for message in outgoing:
                    with suppress(zmq.Again):
                        (far if source is near else near).send_multipart(message, zmq.NOBLOCK)
                if source is near and getattr(body, "ended", False):
                    farewell.set()
                if source is far and getattr(body, "ended", False) and farewell.is_set():
                    far.close()
                    return

    farewell = threading.Event()
    thread = threading.Thread(target=carry, daemon=True)
    thread.start()
    try:
        yield address
    finally:
        closing.set()
        thread.join()
        context.destroy()


class Command:
    """`ota` as a process of its own, with its output in files."""

    def __init__(self, folder, *arguments, prefix=(sys.executable, "-m", "ota"), **options):
        self._out, self._err = (folder / f"{id(self)}.{name}" for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = psutil.Popen(
                [*prefix, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                cwd=folder,
                env={**os.environ, "COLUMNS": "200"},
                start_new_session=True,
                **options,
            )
        self._children = []

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def nodes(self):
        """Return its child processes by name."""
        self._children = self.process.children()
        # For a moment while it starts, a process has no command line.
        return {"".join(child.cmdline()[-1:]): child for child in self._children}

    def wait_for_slots(self, folder, count=20):
        def arrived():
            assert self.process.poll() is None, self.err
            path = folder / "slots.jsonl"
            return path.exists() and path.read_bytes().count(b"\n") >= count

        until(arrived)
        return self.nodes()

    def wait(self):
        return self.process.wait(PATIENCE_S)

    def survivors(self):
        return [process for process in (self.process, *self._children) if is_alive(process)]

    def close(self):
        if self.process.poll() is None:
            self.nodes()
        for process in self.survivors():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
