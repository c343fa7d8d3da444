"""The symbols that carry DMRS (TS 38.211 Tables 6.4.1.1.3-3, -4, -6 and 7.4.1.1.2-3, -4)."""

from ota.nr.dmrs import Link

# For each span of durations l_d, the positions after l0 with dmrs-AdditionalPosition 1, 2 and 3.
_Table = dict[range, tuple[tuple[int, ...], ...]]
_NONE = ((), (), ())
_SINGLE_A: _Table = {
    range(8, 10): ((7,), (7,), (7,)),
    range(10, 12): ((9,), (6, 9), (6, 9)),
    range(12, 13): ((9,), (6, 9), (5, 8, 11)),
    range(13, 15): ((11,), (7, 11), (5, 8, 11)),
}
_DOUBLE_A: _Table = {range(4, 10): ((),), range(10, 13): ((8,),), range(13, 15): ((10,),)}
_DOUBLE_B: _Table = {range(5, 8): ((),), range(8, 10): ((5,),), range(10, 12): ((7,),)}
_TABLES: dict[tuple[Link, str, int], _Table] = {
    ("uplink", "A", 1): {range(4, 8): _NONE, **_SINGLE_A},
    ("downlink", "A", 1): {range(3, 8): _NONE, **_SINGLE_A},
    ("uplink", "B", 1): {
        range(1, 5): _NONE,
        range(5, 8): ((4,), (4,), (4,)),
        range(8, 10): ((6,), (3, 6), (3, 6)),
        range(10, 12): ((8,), (4, 8), (3, 6, 9)),
        range(12, 15): ((10,), (5, 10), (3, 6, 9)),
    },
    ("downlink", "B", 1): {
        range(2, 5): _NONE,
        range(5, 8): ((4,), (4,), (4,)),
        range(8, 9): ((6,), (3, 6), (3, 6)),
        range(9, 11): ((7,), (4, 7), (4, 7)),
        range(11, 12): ((8,), (4, 8), (3, 6, 9)),
        range(12, 14): ((9,), (5, 9), (3, 6, 9)),
    },
    ("uplink", "A", 2): _DOUBLE_A,
    ("downlink", "A", 2): _DOUBLE_A,
    ("uplink", "B", 2): {**_DOUBLE_B, range(12, 15): ((9,),)},
    ("downlink", "B", 2): {**_DOUBLE_B, range(12, 14): ((8,),)},
}


def durations(link: Link, mapping: str, length: int) -> range:
    """Return the values of l_d that the table defines."""
    spans = list(_TABLES[link, mapping, length])
    return range(spans[0].start, spans[-1].stop)


def additional_positions(
    link: Link, mapping: str, length: int, duration: int, additional: int
) -> tuple[int, ...] | None:
    """Return the positions after l0, or None where the table has no entry.

    They and `duration` count from the slot's start with mapping A, and from the allocation's with B.
    """
    for span, columns in _TABLES[link, mapping, length].items():
        if duration in span and additional <= len(columns):
            return ((), *columns)[additional]
    return None


def hop_positions(mapping: str, l0: int, duration: int, additional: int, hop: int) -> tuple[int, ...] | None:
    """Return every position in one hop of a PUSCH, counted from the hop's start, or None if undefined."""
    if duration < (4 if mapping == "A" else 1):
        return None
    if mapping == "A" and hop == 0:
        return (2, 6) if additional and l0 == 2 and duration == 7 else (l0,)
    return (0, 4) if additional and duration >= 5 else (0,)
