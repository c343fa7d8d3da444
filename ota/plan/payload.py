"""The transport blocks of a plan, and the modulation symbols that carry them."""

import hashlib

import numpy as np

from ota.arrays import Bits, Complex
from ota.errors import InputError
from ota.nr.coding.encoder import encode
from ota.nr.mapper import map_codeword
from ota.plan.frame import Plan
from ota.plan.grant import Codeword, Grant
from ota.plan.harq import Transmission, scheduled

_CACHE_BYTES = 96 * 2**20


class Payload:
    """Payload as a function of the seed, the UE and the slot in the frame, so both ends know it."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._given: dict[tuple[int, int, int], bytes] = {}
        self._symbols: dict[tuple[Codeword, int, int, int], Complex] = {}
        self._cached_bytes = 0

    @classmethod
    def with_blocks(cls, plan: Plan, slot: int, data: bytes) -> "Payload":
        """Return a payload in which `slot` carries `data`: its packed blocks, by UE and then by codeword."""
        sizes = {
            (grant.ue.index, transmission.payload_slot, codeword.transport_block): codeword.transport.size
            // 8
            for grant in plan.slots[slot]
            for codeword, transmission in zip(grant.layout.codewords, scheduled(plan, grant), strict=True)
        }
        if not sizes:
            raise InputError(
                f"slot {slot} is empty in the TDD pattern, so it takes no payload. Start at another."
            )
        if len(data) != sum(sizes.values()):
            expected = " + ".join(map(str, sizes.values()))
            raise InputError(
                f"the payload has {len(data)} bytes, but slot {slot} carries {expected}. "
                "Give its transport blocks as packed bytes, first bit highest, codeword 0 first."
            )
        payload = cls(plan)
        for block, size in sizes.items():
            payload._given[block], data = data[:size], data[size:]
        return payload

    def packed(self, grant: Grant, codeword: Codeword, transmission: Transmission) -> bytes:
        """Return a transport block, first bit highest."""
        block = grant.ue.index, transmission.payload_slot, codeword.transport_block
        if block in self._given:
            return self._given[block]
        # Unlike NumPy's generators, a hash gives the same bytes on every host and in every release.
        name = "ota payload {} {} {} {}".format(self._plan.experiment.seed, *block)
        return hashlib.shake_128(name.encode()).digest(codeword.transport.size // 8)

    def bits(self, grant: Grant, codeword: Codeword, transmission: Transmission) -> Bits:
        """Return a transport block, one bit an element."""
        return np.unpackbits(np.frombuffer(self.packed(grant, codeword, transmission), np.uint8))

    def symbols(self, grant: Grant, codeword: Codeword, transmission: Transmission) -> Complex:
        """Return the coded, scrambled and modulated block, [codeword's layer, element], shared by callers."""
        key = codeword, grant.ue.index, transmission.payload_slot, transmission.rv
        if key in self._symbols:
            return self._symbols[key]
        transport = codeword.transport
        coded = encode(self.bits(grant, codeword, transmission), transport, transmission.rv)
        symbols = map_codeword(coded, codeword.scrambling_seed, transport.modulation_order, transport.layers)
        # Slots come round in a cycle, so evicting one for another would leave nothing to hit.
        if self._cached_bytes + symbols.nbytes <= _CACHE_BYTES:
            self._symbols[key] = symbols
            self._cached_bytes += symbols.nbytes
        return symbols
