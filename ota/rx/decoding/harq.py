"""From a slot's equalized symbols to its transport blocks, with HARQ."""

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex
from ota.nr.sequences import gold
from ota.plan.frame import Plan
from ota.plan.grant import Codeword, Grant
from ota.plan.harq import HarqState, Transmission, repetition_slots, scheduled
from ota.plan.payload import Payload
from ota.rx.decoding.llr import Floats, demap
from ota.rx.decoding.soft_buffer import SoftBuffer
from ota.rx.result import BlockResult


@dataclass
class _Block:
    """A transport block of which more transmissions are to come."""

    buffer: SoftBuffer
    last: Transmission
    passed: bool = False


class Decoder:
    """Decodes the slots of a stream in order.

    With `feedback` it assumes that the transmitter is told every result, as in `HarqState`. Without, it
    follows the fixed schedule. The payload serves only to count bit errors.
    """

    def __init__(self, plan: Plan, payload: Payload, feedback: bool) -> None:
        self._plan = plan
        self._payload = payload
        self._harq = HarqState(plan) if feedback else None
        self._blocks: dict[tuple[int, int, int], _Block] = {}
        self._ues_past_a_first_transmission: set[int] = set()

    def expected(self, grant: Grant) -> tuple[Transmission, ...]:
        """Return what each codeword of the next slot with this grant carries. Ask before decoding it."""
        return self._harq.next(grant) if self._harq else scheduled(self._plan, grant)

    def decode(self, grant: Grant, symbols: Complex, noise: Floats, ours: bool) -> tuple[BlockResult, ...]:
        """Return a result for each transport block of a slot.

        `symbols` are unbiased and `noise` is 1/SINR, both [UE's layer, symbol, subcarrier of the carrier].
        `ours` says that the payload is the experiment's.
        """
        carriers: dict[int, list[tuple[Codeword, Transmission]]] = {}
        for codeword, transmission in zip(grant.layout.codewords, self.expected(grant), strict=True):
            carriers.setdefault(codeword.transport_block, []).append((codeword, transmission))
        results = [self._decode_block(grant, each, symbols, noise, ours) for each in carriers.values()]
        if results[0].transmission == 0 or self._harq:
            self._ues_past_a_first_transmission.add(grant.ue.index)
        if grant.ue.index in self._ues_past_a_first_transmission:
            return tuple(results)
        # The capture began in the middle of this block's sequence, so it is no fair trial for the BLER.
        return tuple(replace(result, final=False) for result in results if result.crc_ok)

    def skip(self, grant: Grant) -> None:
        """Note a slot that was not received."""
        if not self._harq and self.expected(grant)[0].number == 0:
            self._ues_past_a_first_transmission.add(grant.ue.index)
            for codeword in grant.layout.codewords:
                self._blocks.pop(self._process(grant, codeword), None)

    def restart(self) -> None:
        """Note a gap of unknown length, across which the fixed schedule combines nothing."""
        if not self._harq:
            self._blocks.clear()
            self._ues_past_a_first_transmission.clear()

    def _process(self, grant: Grant, codeword: Codeword) -> tuple[int, int, int]:
        slot = grant.slot if self._harq else repetition_slots(self._plan, grant)[0]
        return grant.ue.index, codeword.transport_block, slot

    def _decode_block(
        self,
        grant: Grant,
        carriers: list[tuple[Codeword, Transmission]],
        symbols: Complex,
        noise: Floats,
        ours: bool,
    ) -> BlockResult:
        receiver = self._plan.experiment.receiver
        first, transmission = carriers[0]
        process = self._process(grant, first)
        block = self._blocks.pop(process, None)
        if block is None or transmission.number <= block.last.number:
            block = _Block(SoftBuffer(first.transport), transmission)
        delivered_before = block.passed
        if not delivered_before:
            for codeword, sent in carriers:
                block.buffer.add(_soft_bits(codeword, symbols, noise), codeword.transport, sent.rv)
        bits, block.passed = block.buffer.decode(receiver.ldpc_iterations)
        block.last = transmission

        if self._harq:
            self._harq.acknowledge(grant.slot, grant.ue.index, first.index, block.passed)
            more_follow = not block.passed and transmission.number + 1 < receiver.harq_transmissions
        else:
            more_follow = grant.slot != repetition_slots(self._plan, grant)[-1]
        if more_follow:
            self._blocks[process] = block

        packed = np.packbits(bits).tobytes()
        return BlockResult(
            ue=grant.ue.index,
            codeword=first.index,
            crc_ok=block.passed,
            sha256=hashlib.sha256(packed).hexdigest(),
            size=len(bits),
            bit_errors=_distance(packed, self._payload.packed(grant, first, transmission)) if ours else None,
            transmission=transmission.number,
            final=not delivered_before and (block.passed or not more_follow),
        )


def _soft_bits(codeword: Codeword, symbols: Complex, noise: Floats) -> Floats:
    layers, transport = slice(codeword.layers.start, codeword.layers.stop), codeword.transport
    llrs = demap(symbols[layers], noise[layers], codeword.elements, transport.modulation_order)
    llrs *= _scrambling_signs(codeword.scrambling_seed, transport.coded_bits, transport.modulation_order)
    return llrs


@lru_cache(maxsize=64)
def _scrambling_signs(seed: int, count: int, modulation_order: int) -> NDArray[np.int8]:
    return np.ascontiguousarray(1 - 2 * gold(seed, count).astype(np.int8).reshape(-1, modulation_order).T)


def _distance(first: bytes, second: bytes) -> int:
    """Return the number of bits that differ."""
    return 0 if first == second else (int.from_bytes(first) ^ int.from_bytes(second)).bit_count()
