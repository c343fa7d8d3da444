"""Which transport block and redundancy version each slot carries."""

from dataclasses import dataclass

from ota.plan.frame import Plan
from ota.plan.grant import Codeword, Grant

RV_SEQUENCE = (0, 2, 3, 1)
"""TS 38.214 Tables 5.1.2.1-2 and 6.1.2.1-2, entered at the experiment's `rv`."""


@dataclass(frozen=True)
class Transmission:
    """One sending of a transport block on one codeword."""

    payload_slot: int
    """The slot in the frame whose payload is sent."""
    rv: int
    number: int
    """0 for a first transmission."""


def scheduled(plan: Plan, grant: Grant) -> tuple[Transmission, ...]:
    """Return what each codeword carries when there is no feedback."""
    slots = repetition_slots(plan, grant)
    number = slots.index(grant.slot)
    return tuple(_transmission(codeword, slots[0], number) for codeword in grant.layout.codewords)


def repetition_slots(plan: Plan, grant: Grant) -> list[int]:
    """Return the slots of the frame that carry the same blocks as `grant` when there is no feedback.

    They are `harq_transmissions` successive slots of the UE with equal block sizes. No block reaches into
    the next frame, so that a frame can loop; the last one may therefore have fewer.
    """
    count = plan.experiment.receiver.harq_transmissions
    if count == 1:
        return [grant.slot]
    alike = [
        other.slot
        for grants in plan.slots
        for other in grants
        if other.ue.index == grant.ue.index and _sizes(other) == _sizes(grant)
    ]
    first = alike.index(grant.slot) // count * count
    return alike[first : first + count]


class HarqState:
    """HARQ with feedback. Each slot of the frame is a process, and each end keeps a copy.

    A slot that gets no acknowledgement either way is sent again unchanged, so a slot that the receiver
    missed leaves the two copies in step.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._failures: dict[tuple[int, int, int], int] = {}

    def next(self, grant: Grant) -> tuple[Transmission, ...]:
        """Return what each codeword of `grant` carries now. Only `acknowledge` changes it."""
        return tuple(
            _transmission(
                codeword,
                grant.slot,
                self._failures.get((grant.slot, grant.ue.index, codeword.transport_block), 0),
            )
            for codeword in grant.layout.codewords
        )

    def acknowledge(self, slot: int, ue: int, codeword: int, crc_ok: bool) -> None:
        """Take the outcome of one transport block, named by the first codeword that carries it."""
        grant = next(grant for grant in self._plan.slots[slot] if grant.ue.index == ue)
        process = slot, ue, grant.layout.codewords[codeword].transport_block
        failures = 0 if crc_ok else self._failures.get(process, 0) + 1
        self._failures[process] = failures % self._plan.experiment.receiver.harq_transmissions


def _transmission(codeword: Codeword, payload_slot: int, number: int) -> Transmission:
    rv = RV_SEQUENCE[(RV_SEQUENCE.index(codeword.rv) + number) % len(RV_SEQUENCE)]
    return Transmission(payload_slot, rv, number)


def _sizes(grant: Grant) -> list[int]:
    return [codeword.transport.size for codeword in grant.layout.codewords]
