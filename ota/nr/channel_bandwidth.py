"""Channel bandwidths (TS 38.104 5.3.2), their EVM windows and the bands of their ACLR."""

from dataclasses import dataclass

# For each spacing in kHz: MHz, PRBs, FFT size, and the EVM window W in samples for a UE (TS 38.101-1 F.5.3)
# and for a base station (TS 38.104 B.5.2). FR2 has only the base station's here (C.5.2).
_FR1 = {
    15: "3 15 256 9 8, 5 25 512 18 14, 7 35 512 18 14, 10 52 1024 36 28, 15 79 1536 54 44, "
    "20 106 2048 72 58, 25 133 2048 72 72, 30 160 3072 108 108, 35 188 3072 108 108, 40 216 4096 144 144, "
    "45 242 4096 144 144, 50 270 4096 144 144",
    30: "5 11 256 9 8, 10 24 512 18 14, 15 38 768 27 22, 20 51 1024 36 28, 25 65 1024 36 36, "
    "30 78 1536 54 54, 35 92 1536 54 54, 40 106 2048 72 72, 45 119 2048 72 72, 50 133 2048 72 72, "
    "60 162 3072 108 130, 70 189 3072 108 130, 80 217 4096 144 172, 90 245 4096 144 172, "
    "100 273 4096 144 172",
    60: "10 11 256 9 8, 15 18 384 14 11, 20 24 512 18 14, 25 31 512 18 18, 30 38 768 27 26, 35 44 768 27 26, "
    "40 51 1024 36 36, 45 58 1024 36 36, 50 65 1024 36 36, 60 79 1536 54 64, 70 93 1536 54 64, "
    "80 107 2048 72 86, 90 121 2048 72 86, 100 135 2048 72 86",
}
_FR2 = {
    60: "50 66 1024 36 36, 100 132 2048 72 72, 200 264 4096 144 144",
    120: "50 32 512 18 18, 100 66 1024 36 36, 200 132 2048 72 72, 400 264 4096 144 144",
}
# With the extended prefix, by MHz (Tables F.5.4-1 and B.5.2-4).
_EXTENDED = {10: (54, 54), 15: (80, 80), 20: (106, 106), 25: (110, 110), 30: (164, 164), 35: (164, 164)}
_EXTENDED |= dict.fromkeys((40, 45, 50), (220, 220)) | dict.fromkeys((60, 70), (330, 340))
_EXTENDED |= dict.fromkeys((80, 90, 100), (440, 454))
FR2_FROM_HZ = 24.25e9


@dataclass(frozen=True)
class ChannelBandwidth:
    """The narrowest channel that holds a carrier."""

    hertz: float
    is_standard: bool
    """False for a carrier wider than any channel, which gets the widest one's share of guard band."""
    is_fr2: bool
    fft_size: int
    evm_window: int
    """W, in samples of `fft_size`."""
    assigned_hz: float
    """The width over which ACLR takes the channel's own power."""
    adjacent_hz: float
    """And a neighbour's."""


def channel_bandwidth(
    scs_khz: int, prbs: int, uplink: bool, frequency_hz: float = 0, extended_cp: bool = False
) -> ChannelBandwidth:
    is_fr2 = scs_khz not in _FR1 or (scs_khz in _FR2 and frequency_hz >= FR2_FROM_HZ)
    tables = {
        scs: [tuple(map(int, row.split())) for row in text.split(",")]
        for scs, text in (_FR2 if is_fr2 else _FR1).items()
    }
    rows = tables[scs_khz]
    mhz, most, fft_size, *windows = next((row for row in rows if row[1] >= prbs), rows[-1])
    if extended_cp:
        windows = [fft_size * 55 // 256] * 2 if is_fr2 else list(_EXTENDED[mhz])
    stretch = max(prbs / most, 1)
    # The spacings that this channel has, narrowest first, with the subcarriers of each.
    fills = [(1e3 * scs, 12 * row[1]) for scs, table in tables.items() for row in table if row[0] == mhz]
    if uplink:  # TS 38.101-1 Table 6.5.2.4.1-1
        assigned_hz = adjacent_hz = fills[0][0] * (fills[0][1] + 1)
    else:  # TS 38.104 Table 6.6.3.2-1
        assigned_hz, adjacent_hz = 12e3 * scs_khz * most, max(scs * count for scs, count in fills)
    return ChannelBandwidth(
        1e6 * mhz * stretch,
        stretch == 1,
        is_fr2,
        fft_size,
        windows[not uplink],
        assigned_hz * stretch,
        adjacent_hz * stretch,
    )
