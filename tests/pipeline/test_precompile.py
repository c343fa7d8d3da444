import logging
import subprocess

import ota
from ota.pipeline import precompile
from ota.rx.decoding import ldpc_decoder, llr, soft_buffer
from ota.rx.equalization import cpe, mmse
from tests.support.reception import receive, sent_through


def test_it_compiles_just_the_builds_that_a_receiver_uses():
    precompile.compile_equalizer()
    precompile.compile_decoder()
    plan = ota.compile_plan("ul-2layer")
    assert receive(plan, sent_through(plan, 2))[0].blocks[0].crc_ok
    kernels = (
        mmse.equalize_region,
        cpe.estimate_cpe,
        ldpc_decoder._decode,
        llr._demap,
        soft_buffer._accumulate,
    )
    assert [len(kernel.signatures) for kernel in kernels] == [1] * len(kernels)


def test_only_a_cold_start_is_announced_and_helped(monkeypatch, caplog):
    started = []
    monkeypatch.setattr(precompile, "usable_cores", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: started.append(command) or Finished())
    for cached in (True, False):
        monkeypatch.setattr(precompile, "is_cached", lambda _, cached=cached: cached)
        with caplog.at_level(logging.WARNING):
            precompile.compile_ahead.__wrapped__(decode=True)
        assert ("Compiling" in caplog.text) == bool(started) == (not cached)
    assert started[0][-3:] == ["ota.pipeline.precompile", "equalize", "decode"]


class Finished:
    def wait(self):
        pass
