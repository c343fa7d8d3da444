"""The MCS tables of TS 38.214 5.1.3.1 and 6.1.4.1."""

from ota.errors import InputError

# Each table gives, for each modulation order, its code rates times 1024 in index order. Order 1 stands
# for the standard's q: pi/2-BPSK at this rate, or QPSK at half of it.
_Table = dict[int, tuple[float, ...]]

_QAM256: _Table = {
    2: (120, 193, 308, 449, 602),
    4: (378, 434, 490, 553, 616, 658),
    6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
    8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
}
_CP_OFDM: dict[str, _Table] = {
    "qam64": {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    "qam256": _QAM256,
    "qam64lowse": {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
_TRANSFORM_PRECODED: dict[str, _Table] = {
    "qam64": {
        1: (240, 314),
        2: (193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    "qam256": _QAM256,
    "qam64lowse": {
        1: (60, 80, 100, 128, 156, 198),
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (378, 434, 490, 553, 616, 658, 699, 772),
        6: (567, 616, 666, 772),
    },
}


def mcs_entry(
    table: str, index: int, transform_precoding: bool = False, pi2bpsk: bool = False
) -> tuple[int, float]:
    """Return the modulation order and target code rate of an MCS index.

    `pi2bpsk` changes only the lowest indices of the two tables for transform precoding.
    """
    tables = _TRANSFORM_PRECODED if transform_precoding else _CP_OFDM
    if table not in tables:
        raise InputError(f"there is no MCS table {table!r}. Use one of {', '.join(tables)}.")
    entries = [(order, rate) for order, rates in tables[table].items() for rate in rates]
    if not 0 <= index < len(entries):
        clause = "6.1.4.1" if transform_precoding else "5.1.3.1"
        raise InputError(
            f"MCS {index} has no code rate in table {table} (TS 38.214 {clause}). "
            f"Use 0 to {len(entries) - 1}."
        )
    order, rate = entries[index]
    if order == 1 and not pi2bpsk:
        return 2, rate / 2048
    return order, rate / 1024
