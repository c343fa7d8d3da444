"""TS 38.211 read literally, one resource element at a time. It shares no code or table with the product."""

import cmath
import functools
import json
import math

import numpy as np


class Standard:
    def __init__(self, tabulated):
        def table(name):
            return json.loads((tabulated / "standard" / f"{name}.json").read_text())

        self.ports, self.offsets, self.low_papr = (
            table("dmrs_ports"),
            table("ptrs_offsets"),
            table("low_papr"),
        )

    def port_row(self, link, dmrs_type, port):
        channel, base = ("pusch", 0) if link == "uplink" else ("pdsch", 1000)
        return next(
            r for r in self.ports[f"{channel}_type{dmrs_type[-1]}"]["ports"] if r["port"] == base + port
        )

    def dmrs(
        self, link, dmrs_type, port, slot, positions, length, crbs, ids, n_scid=0, rel16=False, symbols=14
    ):
        """Return {(l, k): (w_f w_t, r)} with k counted from point A (6.4.1.1.3, 7.4.1.1.2)."""
        row, elements = self.port_row(link, dmrs_type, port), {}
        group = row["cdm_group"] if rel16 else 0
        n_bar = 1 - n_scid if group == 1 else n_scid
        for l_bar in positions:
            for l_prime in range(length):
                symbol = l_bar + l_prime
                c_init = (
                    2**17 * (symbols * slot + symbol + 1) * (2 * ids[n_bar] + 1)
                    + 2**17 * (group // 2) + 2 * ids[n_bar] + n_bar
                ) % 2**31  # fmt: skip
                c = gold(c_init, 12 * max(crbs) + 24)
                for n in range(3 * max(crbs) + 3):
                    for k_prime in range(4 if dmrs_type.startswith("e") else 2):
                        k, m = {
                            "type1": (4 * n + 2 * k_prime, 2 * n + k_prime),
                            "type2": (6 * n + k_prime, 2 * n + k_prime),
                            "etype1": (8 * n + 2 * k_prime, 4 * n + k_prime),
                            "etype2": (12 * n + k_prime + (4 if k_prime >= 2 else 0), 4 * n + k_prime),
                        }[dmrs_type]
                        k += row["delta"]
                        if k // 12 in crbs:
                            r = complex(1 - 2 * c[2 * m], 1 - 2 * c[2 * m + 1]) / math.sqrt(2)
                            elements[symbol, k] = complex(*row["w_f"][k_prime]) * row["w_t"][l_prime], r
        return elements

    def ptrs_subcarriers(self, link, dmrs_type, port, crbs, density, offset, rnti):
        """Return each k from point A (6.4.1.2.2.1, 7.4.1.2.2)."""
        channel, base = ("pusch", 0) if link == "uplink" else ("pdsch", 1000)
        k_re = self.offsets[channel][f"type{dmrs_type[-1]}"][str(base + port)][offset]
        k_rb = rnti % density if len(crbs) % density == 0 else rnti % (len(crbs) % density)
        numbered = [12 * crb + k for crb in crbs for k in range(12)]
        wanted = [k_re + (i * density + k_rb) * 12 for i in range(len(crbs))]
        return [numbered[k] for k in wanted if k < len(numbered)]

    def low_papr_type1(self, size, u, v):
        if size < 30:
            return [
                cmath.exp(1j * math.pi * phi / 4) for phi in self.low_papr["type1"][str(size)]["values"][u]
            ]
        if size == 30:
            return [cmath.exp(-1j * math.pi * (u + 1) * (n + 1) * (n + 2) / 31) for n in range(30)]
        prime = max(p for p in range(2, size) if all(p % d for d in range(2, p)))
        q_bar = prime * (u + 1) / 31
        q = math.floor(q_bar + 0.5) + v * (-1) ** math.floor(2 * q_bar)
        return [cmath.exp(-1j * math.pi * q * (n % prime) * (n % prime + 1) / prime) for n in range(size)]

    def low_papr_type2(self, size, u, c_init):
        if size >= 30:
            return dft(pi2bpsk(gold(c_init, size)))
        row = self.low_papr["type2"][str(size)]["values"][u]
        return dft([cmath.exp(1j * math.pi * phi / 8) for phi in row] if size == 6 else pi2bpsk(row))


@functools.lru_cache(maxsize=256)
def gold(c_init, length):
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


def pi2bpsk(bits):
    return [
        cmath.exp(0.5j * math.pi * (i % 2)) * (1 - 2 * b) * (1 + 1j) / math.sqrt(2)
        for i, b in enumerate(bits)
    ]


def qam(bits, order):
    """Clauses 5.1.3 to 5.1.6."""

    def axis(b):
        s = [1 - 2 * int(bit) for bit in b]
        if order == 2:
            return s[0] / math.sqrt(2)
        if order == 4:
            return s[0] * (2 - s[1]) / math.sqrt(10)
        if order == 6:
            return s[0] * (4 - s[1] * (2 - s[2])) / math.sqrt(42)
        return s[0] * (8 - s[1] * (4 - s[2] * (2 - s[3]))) / math.sqrt(170)

    return [
        complex(axis(bits[i : i + order : 2]), axis(bits[i + 1 : i + order : 2]))
        for i in range(0, len(bits), order)
    ]


def dft(x):
    i = np.arange(len(x))
    return np.exp(-2j * np.pi * np.outer(i, i) / len(x)) @ x / math.sqrt(len(x))


def ptrs_symbols(start, count, dmrs_symbols, density):
    """The five steps of 6.4.1.2.2.1."""
    found, i, l_ref = [], 0, 0
    while l_ref + i * density < count:
        interval = range(max(l_ref + (i - 1) * density + 1, l_ref), l_ref + i * density + 1)
        if met := [symbol for symbol in interval if start + symbol in dmrs_symbols]:
            i, l_ref = 1, met[-1]
            continue
        found.append(start + l_ref + i * density)
        i += 1
    return found


def pre_dft_positions(size, groups, samples):
    """Table 6.4.1.2.2.2-1."""
    edges = [0, 1, 2, 3, size - 4, size - 3, size - 2, size - 1]
    return sorted(
        {
            (2, 2): [s * (size // 4) + k - 1 for s in (1, 3) for k in (0, 1)],
            (2, 4): edges,
            (4, 2): [s * size // 8 + k - 1 for s in (1, 3, 5, 7) for k in (0, 1)],
            (4, 4): edges + [s * size // 4 + size // 8 + k for s in (1, 2) for k in range(-2, 2)],
            (8, 4): edges + [s * size // 8 + size // 16 + k for s in range(1, 7) for k in range(-2, 2)],
        }[groups, samples]
    )


def ofdm(grid, scs_khz, fft_size, slot, f0_hz, extended=False):
    """Sum the tones of 5.3.1 for a grid, [symbol, subcarrier], with the phase of 5.4. Time counts in Tc."""
    mu, kappa, tc_per_s = int(math.log2(scs_khz // 15)), 64, 480_000 * 4096
    useful, per_sample = 2048 * kappa // 2**mu, tc_per_s / (1000 * scs_khz * fft_size)
    first = slot % 2**mu * len(grid)
    tones = (np.arange(grid.shape[1]) - grid.shape[1] // 2) * 1000 * scs_khz
    start, samples = 0, []
    for symbol in range(first + len(grid)):
        prefix = (
            512 * kappa // 2**mu
            if extended
            else 144 * kappa // 2**mu + 16 * kappa * (symbol in (0, 7 * 2**mu))
        )
        if symbol >= first:
            t = (np.arange(round((prefix + useful) / per_sample)) * per_sample - prefix) / tc_per_s
            turn = cmath.exp(-2j * math.pi * (int(f0_hz) * (start + prefix) % tc_per_s) / tc_per_s)
            samples.append(np.exp(2j * np.pi * np.outer(t, tones)) @ grid[symbol - first] * turn)
        start += prefix + useful
    return np.concatenate(samples) / math.sqrt(fft_size)
