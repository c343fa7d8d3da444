"""A stand-in for a running GNU Radio flowgraph that mixes two antennas, and keeps what it cannot yet mix."""

import threading

import numpy as np
import zmq

from tests.support.nodes import free_address

MIXING = np.array([[1, 0.5j], [0.4, -1]], np.complex64)


class Flowgraph:
    def __init__(self, leftover=0, ahead=0, stale=None):
        """`leftover` samples wait at the first source, and the first sink is `ahead` of the other.

        `stale` samples, [antenna, sample], wait at both sources.
        """
        self.sources, self.sinks = ([free_address(), free_address()] for _ in range(2))
        self.held = [np.zeros(leftover, np.complex64), np.zeros(0, np.complex64)]
        self.held = self.held if stale is None else list(stale)
        self._ahead = ahead
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def overrides(self):
        return {"radio.zmq.tx_addresses": self.sources, "radio.zmq.rx_addresses": self.sinks}

    def close(self):
        self._closing.set()
        self._thread.join()

    def _run(self):
        context, rng = zmq.Context(), np.random.default_rng(1)
        inputs, outputs = ([context.socket(kind) for _ in range(2)] for kind in (zmq.PULL, zmq.PUSH))
        for source, sink, *addresses in zip(inputs, outputs, self.sources, self.sinks, strict=True):
            source.rcvhwm = sink.sndhwm = 30
            source.connect(addresses[0])
            sink.bind(addresses[1])
        while not self._closing.is_set():
            emptier = int(np.argmin([len(samples) for samples in self.held]))
            if not len(self.held[emptier]):
                if inputs[emptier].poll(20):
                    self.held[emptier] = np.frombuffer(inputs[emptier].recv(), np.complex64)
            elif all(sink.poll(20, zmq.POLLOUT) for sink in outputs):
                count = len(self.held[emptier])
                mixed = MIXING @ [samples[:count] for samples in self.held]
                mixed += 1e-3 * rng.standard_normal((2, 2 * count), np.float32).view(np.complex64)
                self.held = [samples[count:] for samples in self.held]
                outputs[0].send(bytes(8 * self._ahead) + mixed[0].tobytes())
                outputs[1].send(mixed[1].tobytes())
                self._ahead = 0
        context.destroy(0)
