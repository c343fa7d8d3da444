"""From a slot's equalized symbols to its transport blocks, with HARQ."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ota.arrays import Bits, Complex
from ota.plan.frame import Plan
from ota.plan.grant import Codeword, Grant
from ota.plan.harq import HarqState, Transmission, repetition_slots, scheduled
from ota.plan.payload import Payload
from ota.rx.decoding.ldpc_decoder import Soft
from ota.rx.decoding.llr import Demapper, Floats
from ota.rx.decoding.soft_buffer import SoftBuffer
from ota.rx.result import BlockResult


@dataclass
class _Block:
    """A transport block of which more transmissions are to come."""

    buffer: SoftBuffer
    last: Transmission
    passed: bool = False


class _Decoded(NamedTuple):
    packed: bytes
    passed: bool
    sha256: str

    @classmethod
    def of(cls, packed: Bits, passed: bool) -> "_Decoded":
        data = packed.tobytes()
        return cls(data, passed, hashlib.sha256(data).hexdigest())


@dataclass(slots=True)
class Reception:
    """A slot's decoded blocks, by UE and transport block; with HARQ, its codewords' LLRs instead."""

    blocks: dict[tuple[int, int], _Decoded] = field(default_factory=dict)
    llrs: dict[Codeword, Soft] = field(default_factory=dict)


class Decoder:
    """Decodes the slots of a stream in order.

    With `feedback` it assumes that the transmitter is told every result, as in `HarqState`. Without, it
    follows the fixed schedule. The payload serves only to count bit errors.
    """

    def __init__(self, plan: Plan, payload: Payload, feedback: bool) -> None:
        self._plan = plan
        self._payload = payload
        self._harq = HarqState(plan) if feedback else None
        self._scheduled = cache(partial(scheduled, plan))
        self._blocks: dict[tuple[int, int, int], _Block] = {}
        self._ues_past_a_first_transmission: set[int] = set()
        self._demappers: dict[Codeword, Demapper] = {}
        self._sent: dict[tuple[Codeword, int], bytes] = {}

    def expected(self, grant: Grant) -> tuple[Transmission, ...]:
        """Return what each codeword of the next slot with this grant carries. Ask before decoding it."""
        return self._harq.next(grant) if self._harq else self._scheduled(grant)

    def prepare(self, slot: int, symbols: Complex, noise: Floats) -> list[Reception]:
        """Do all that depends on no other slot, for some slots with the layout of `slot`. Any thread may.

        `symbols` are unbiased and `noise` is 1/SINR, both [slot, received layer, symbol, subcarrier].
        """
        receiver, receptions = self._plan.experiment.receiver, [Reception() for _ in symbols]
        for grant in self._plan.received_grants(slot):
            buffers: dict[int, SoftBuffer] = {}
            for codeword in grant.layout.codewords:
                llrs, block = self._demapper(grant, codeword).llrs(symbols, noise), codeword.transport_block
                if receiver.harq_transmissions > 1:
                    for reception, own in zip(receptions, llrs[:, None], strict=True):
                        reception.llrs[codeword] = own
                    continue
                if block not in buffers:
                    buffers[block] = SoftBuffer(codeword.transport, len(symbols))
                buffers[block].add(llrs, codeword.transport, codeword.rv)
            for block, buffer in buffers.items():
                for reception, decoded in zip(
                    receptions, buffer.decode(receiver.ldpc_iterations), strict=True
                ):
                    reception.blocks[grant.ue.index, block] = _Decoded.of(*decoded)
        return receptions

    def decode(self, grant: Grant, reception: Reception, ours: bool) -> tuple[BlockResult, ...]:
        """Return a result for each block of a slot. `ours` says that the payload is the experiment's."""
        carriers: dict[int, list[tuple[Codeword, Transmission]]] = {}
        for codeword, transmission in zip(grant.layout.codewords, self.expected(grant), strict=True):
            carriers.setdefault(codeword.transport_block, []).append((codeword, transmission))
        results = [self._decode_block(grant, each, reception, ours) for each in carriers.values()]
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

    def _demapper(self, grant: Grant, codeword: Codeword) -> Demapper:
        if codeword not in self._demappers:
            layers, ofdm = self._plan.received_layers, self._plan.ofdm
            first = layers.index(grant.ue.layers[codeword.layers.start])
            self._demappers[codeword] = Demapper(
                (len(layers), ofdm.symbols_per_slot, ofdm.subcarriers),
                range(first, first + len(codeword.layers)),
                codeword.elements,
                codeword.transport.modulation_order,
                codeword.scrambling_seed,
            )
        return self._demappers[codeword]

    def _decode_block(
        self, grant: Grant, carriers: list[tuple[Codeword, Transmission]], reception: Reception, ours: bool
    ) -> BlockResult:
        first, transmission = carriers[0]
        decoded, final = reception.blocks.get((grant.ue.index, first.transport_block)), True
        if decoded is None:
            decoded, final = self._combine(grant, carriers, reception)
        return BlockResult(
            ue=grant.ue.index,
            codeword=first.index,
            crc_ok=decoded.passed,
            sha256=decoded.sha256,
            size=first.transport.size,
            bit_errors=self._bit_errors(grant, first, transmission, decoded.packed) if ours else None,
            transmission=transmission.number,
            final=final,
        )

    def _combine(
        self, grant: Grant, carriers: list[tuple[Codeword, Transmission]], reception: Reception
    ) -> tuple[_Decoded, bool]:
        """Decode with the block's earlier transmissions, and say whether this settles it."""
        receiver = self._plan.experiment.receiver
        first, transmission = carriers[0]
        process = self._process(grant, first)
        block = self._blocks.pop(process, None)
        if block is None or transmission.number <= block.last.number:
            block = _Block(SoftBuffer(first.transport), transmission)
        delivered_before = block.passed
        if not delivered_before:
            for codeword, sent in carriers:
                block.buffer.add(reception.llrs[codeword], codeword.transport, sent.rv)
        decoded = _Decoded.of(*block.buffer.decode(receiver.ldpc_iterations)[0])
        block.passed, block.last = decoded.passed, transmission

        if self._harq:
            self._harq.acknowledge(grant.slot, grant.ue.index, first.index, block.passed)
            more_follow = not block.passed and transmission.number + 1 < receiver.harq_transmissions
        else:
            more_follow = grant.slot != repetition_slots(self._plan, grant)[-1]
        if more_follow:
            self._blocks[process] = block
        return decoded, not delivered_before and (block.passed or not more_follow)

    def _bit_errors(self, grant: Grant, codeword: Codeword, transmission: Transmission, packed: bytes) -> int:
        key = codeword, transmission.payload_slot
        if key not in self._sent:
            self._sent[key] = self._payload.packed(grant, codeword, transmission)
        if packed == self._sent[key]:
            return 0
        got, sent = (
            np.frombuffer(each + bytes(-len(each) % 8), np.uint64) for each in (packed, self._sent[key])
        )
        return int(np.bitwise_count(got ^ sent).sum())
