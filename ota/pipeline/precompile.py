"""The first run after installing: say that kernels are being compiled, and put a second core to it.

As a program, this compiles the kernels that a receiver reaches last, while the receiver compiles the first.
"""

import logging
import os
import subprocess
import sys
import threading
from functools import cache

import numpy as np

from ota.dsp.kernel import is_cached
from ota.rx.workers import usable_cores

log = logging.getLogger(__name__)


@cache
def compile_ahead(decode: bool) -> None:
    from ota.rx.slot.fused import run_slots

    if is_cached(run_slots):
        return
    log.warning("Compiling the receiver for this processor. That happens once, and can take a minute.")
    if usable_cores() < 2:
        return
    stages = ["equalize", *["decode"] * decode]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    for share in [[stage] for stage in stages] if usable_cores() > 2 else [stages]:
        # It ends when its standard input closes, so it cannot outlive this process.
        command = [sys.executable, "-P", "-m", __name__, *share]
        helper = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment,
        )
        threading.Thread(target=helper.wait, daemon=True).start()


def compile_equalizer() -> None:
    from ota.rx.equalization.cpe import estimate_cpe, no_port
    from ota.rx.equalization.mmse import mmse
    from ota.rx.interface import ChannelEstimate, ReceivedSlot

    ones = np.ones((1, 1, 12), np.complex64)
    mmse(ReceivedSlot(0, (), ones, ones, ones, ones != 0, (), 0, 0, ones[0]), ChannelEstimate(ones[None], 1))
    estimate_cpe(np.zeros((1, 1)), np.zeros(2), ones, ones.real.copy(), 0, no_port())


def compile_decoder() -> None:
    """The noise is mispredicted, so that the search for it is compiled too, and never stalls a radio."""
    from ota.nr.coding.transport import TransportFormat
    from ota.rx.decoding.llr import Demapper
    from ota.rx.decoding.soft_buffer import SoftBuffer

    transport, shape = TransportFormat(24, 0.1, 2, 1, 288), (1, 12, 12)
    buffer = SoftBuffer(transport)
    buffer.decode(1)
    demapper = Demapper(shape, range(1), np.arange(144), 2, None)
    buffer.add(
        demapper.llrs(np.full((1, *shape), 5j, np.complex64), np.ones((1, *shape), np.float32)), transport, 0
    )


if __name__ == "__main__":
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
    for stage in sys.argv[1:]:
        {"equalize": compile_equalizer, "decode": compile_decoder}[stage]()
