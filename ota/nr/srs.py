"""The sounding reference signal (TS 38.211 6.4.1.4). Ports count from 0, for the standard's 1000."""

from dataclasses import dataclass
from math import prod

import numpy as np

from ota.arrays import Complex, Index
from ota.nr import low_papr
from ota.nr.sequences import gold

CYCLIC_SHIFTS = {2: 8, 4: 12, 8: 6}
"""For each comb (Table 6.4.1.4.2-1)."""
PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)
"""In slots (TS 38.331 SRS-PeriodicityAndOffset)."""
BANDWIDTHS = (
    (4, 4, 4, 4), (8, 4, 4, 4), (12, 4, 4, 4), (16, 4, 4, 4), (16, 8, 4, 4),
    (20, 4, 4, 4), (24, 4, 4, 4), (24, 12, 4, 4), (28, 4, 4, 4), (32, 16, 8, 4),
    (36, 12, 4, 4), (40, 20, 4, 4), (48, 16, 8, 4), (48, 24, 12, 4), (52, 4, 4, 4),
    (56, 28, 4, 4), (60, 20, 4, 4), (64, 32, 16, 4), (72, 24, 12, 4), (72, 36, 12, 4),
    (76, 4, 4, 4), (80, 40, 20, 4), (88, 44, 4, 4), (96, 32, 16, 4), (96, 48, 24, 4),
    (104, 52, 4, 4), (112, 56, 28, 4), (120, 60, 20, 4), (120, 40, 8, 4), (120, 24, 12, 4),
    (128, 64, 32, 4), (128, 64, 16, 4), (128, 16, 8, 4), (132, 44, 4, 4), (136, 68, 4, 4),
    (144, 72, 36, 4), (144, 48, 24, 12), (144, 48, 16, 4), (144, 16, 8, 4), (152, 76, 4, 4),
    (160, 80, 40, 4), (160, 80, 20, 4), (160, 32, 16, 4), (168, 84, 28, 4), (176, 88, 44, 4),
    (184, 92, 4, 4), (192, 96, 48, 4), (192, 96, 24, 4), (192, 64, 16, 4), (192, 24, 8, 4),
    (208, 104, 52, 4), (216, 108, 36, 4), (224, 112, 56, 4), (240, 120, 60, 4), (240, 80, 20, 4),
    (240, 48, 16, 8), (240, 24, 12, 4), (256, 128, 64, 4), (256, 128, 32, 4), (256, 16, 8, 4),
    (264, 132, 44, 4), (272, 136, 68, 4), (272, 68, 4, 4), (272, 16, 8, 4),
)  # fmt: skip
"""m_SRS in PRBs, [C_SRS][B_SRS] (Table 6.4.1.4.3-1). N_b is the one before over m_SRS,b."""


@dataclass(frozen=True)
class SrsResource:
    """A periodic resource. The fields are those of [ue.srs]."""

    ports: int
    tdm: bool
    comb: int
    comb_offset: int
    cyclic_shift: int
    first_symbol: int
    symbols: int
    repetition: int
    c_srs: int
    b_srs: int
    b_hop: int
    frequency_position: int
    frequency_shift: int
    """In PRBs from the carrier's first."""
    hopping: str
    sequence_id: int
    period_slots: int
    offset_slots: int

    @property
    def prbs(self) -> int:
        """The width in one symbol."""
        return BANDWIDTHS[self.c_srs][self.b_srs]

    @property
    def hops(self) -> int:
        """The transmissions after which the frequency hopping starts over."""
        return prod(map(self._branches, range(self.b_hop + 1, self.b_srs + 1)))

    @property
    def symbols_per_hop(self) -> int:
        return self.repetition * (1 + self.tdm)

    def port_code(self, port: int) -> tuple[int, int]:
        """Return a port's cyclic shift n_cs,i and comb offset k_TC (6.4.1.4.2, 6.4.1.4.3)."""
        ports, port = (4, port % 2 + port // 4 * 2) if self.tdm else (self.ports, port)
        shifts = CYCLIC_SHIFTS[self.comb]
        # Where the shifts cannot be shared out evenly, this many ports have one shift, each on its own comb.
        sharing = {(8, 6): 4, (4, 6): 2, (8, 12): 2}.get((ports, shifts), 1)
        combs = 2 if sharing == 1 and ports >= 4 and self.cyclic_shift >= shifts // 2 else sharing
        return (
            (self.cyclic_shift + shifts * (port - port % sharing) // ports) % shifts,
            (self.comb_offset + port % combs * self.comb // combs) % self.comb,
        )

    def port_symbols(self, port: int) -> range:
        """Return the symbols of the slot in which a port is sent: every other one with ports8tdm."""
        symbols = range(self.first_symbol, self.first_symbol + self.symbols)
        return symbols[port // 2 % 2 :: 2] if self.tdm else symbols

    def first_prb(self, slot: int, symbol: int) -> int:
        """Return where a symbol's band starts; `slot` counts from the start of frame 0 (6.4.1.4.3)."""
        occasion = (slot - self.offset_slots) // self.period_slots
        n_srs = (occasion * self.symbols + symbol - self.first_symbol) // self.symbols_per_hop
        prb, below = self.frequency_shift, 1
        for b, width in enumerate(BANDWIDTHS[self.c_srs][: self.b_srs + 1]):
            branches, n_b = self._branches(b), 4 * self.frequency_position // width
            if b > self.b_hop:
                turn = n_srs // below % branches
                n_b += branches // 2 * turn + (0 if branches % 2 else turn // 2)
                below *= branches
            prb += width * (n_b % branches)
        return prb

    def subcarriers(self, port: int, slot: int, symbol: int) -> Index:
        first = 12 * self.first_prb(slot, symbol)
        return np.arange(first + self.port_code(port)[1], first + 12 * self.prbs, self.comb)

    def values(self, port: int, symbol_in_frame: int) -> Complex:
        """Return what a port sends on its subcarriers, with beta = 1 (6.4.1.4.2)."""
        length, u, v = 12 * self.prbs // self.comb, self.sequence_id, 0
        if self.hopping == "group":
            u += int(np.packbits(gold(self.sequence_id, 8 * symbol_in_frame + 8)[-8:], bitorder="little")[0])
        elif self.hopping == "sequence":
            v = low_papr.group_and_number(self.sequence_id, self.hopping, symbol_in_frame, length)[1]
        ramp = np.exp(2j * np.pi * self.port_code(port)[0] / CYCLIC_SHIFTS[self.comb] * np.arange(length))
        base = low_papr.type1(length, u % low_papr.GROUPS, v)
        return np.asarray(ramp * base / np.sqrt(self.ports), np.complex64)

    def _branches(self, b: int) -> int:
        """Return N_b."""
        return BANDWIDTHS[self.c_srs][b - 1] // BANDWIDTHS[self.c_srs][b] if b else 1
