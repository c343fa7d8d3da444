"""LDPC decoding beside Sionna's, on one thread: speed, and the SNR for 10% BLER.

Both decoders get the same received words, BPSK in AWGN. Needs `sionna-no-rt` and `torch`.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from cases import snr_at_ten_percent
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from tables import BESIDE_SIONNA

from ota.nr.coding.crc import CRC24B
from ota.nr.coding.ldpc import ldpc_code
from ota.rx.decoding.ldpc_decoder import LLR_SCALE, decode_blocks, empty_llrs

SPEED_TARGET = 250
LOSS_TARGET_DB = 0.3
ROUNDS = 3
Decode = Callable[[np.ndarray], np.ndarray]


class Case:
    """A code, and the first `sent` bits of its circular buffer."""

    def __init__(self, base_graph: int, lifting: int, sent: int) -> None:
        self.code = ldpc_code(base_graph, lifting)
        self.size = self.code.systematic_columns * lifting
        self.sent = slice(2 * lifting, 2 * lifting + sent)
        self.encoder = LDPC5GEncoder(self.size, sent, bg=f"bg{base_graph}")
        self.name = f"{self.size:,} bits, rate {self.size / sent:.2f}"

    def receive(self, blocks: int, snr_db: float) -> tuple[np.ndarray, np.ndarray]:
        """Return payloads and their received ln(P(0)/P(1)). The SNR is that of QPSK, Es/N0."""
        rng = np.random.default_rng(1)
        bits = CRC24B.attach(rng.integers(0, 2, (blocks, self.size - CRC24B.length), dtype=np.uint8))
        words = self.code.encode(bits)[:, self.sent]
        if not np.array_equal(self.encoder(torch.tensor(bits, dtype=torch.float32)).numpy(), words):
            sys.exit(f"{self.name}: the two encoders differ")
        variance = 10 ** (-snr_db / 10)
        received = 1 - 2.0 * words + np.sqrt(variance) * rng.standard_normal(words.shape)
        return bits, (2 * received / variance).astype(np.float32)

    def ours(self, iterations: int = 20, stop_early: bool = True) -> Decode:
        def decode(llrs: np.ndarray) -> np.ndarray:
            soft = empty_llrs(self.code, len(llrs))
            soft[:, self.sent] = np.rint(llrs.clip(-20, 20) * LLR_SCALE)
            bits, passed = np.empty((len(llrs), self.size), np.uint8), np.zeros(len(llrs), bool)
            decode_blocks(self.code, soft, CRC24B, iterations, bits, passed, stop_early)
            return bits

        return decode

    def sionna(self, **options: int) -> Decode:
        decoder = LDPC5GDecoder(self.encoder, **options)

        @torch.no_grad()
        def decode(llrs: np.ndarray) -> np.ndarray:
            return np.concatenate([decoder(batch).numpy() for batch in torch.tensor(-llrs).split(16)])

        return decode


def megabits_per_second(case: Case, decode: Decode, batch: int, repeats: int) -> float:
    """Return the best rate of information bits, in CPU time, having checked the output."""
    bits, llrs = case.receive(batch, snr_db=4)
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        decoded = decode(llrs)
        times.append(time.process_time() - start)
        if not np.array_equal(decoded, bits):
            sys.exit(f"{case.name}: a block was decoded wrongly")
    return bits.size / min(times) / 1e6


def threshold_db(case: Case, decode: Decode, blocks: int, snr_db: float, step_db: float) -> float:
    def failures(snr_db: float) -> np.ndarray:
        bits, llrs = case.receive(blocks, snr_db)
        return (decode(llrs) != bits).any(axis=1)

    return snr_at_ten_percent(failures, snr_db, step_db)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=200, help="code blocks at each SNR (default 200)")
    blocks = parser.parse_args().blocks
    torch.set_num_threads(1)

    half_rate = Case(1, 384, 16896)
    # Taking turns lets both see the same state of the machine.
    rounds = [
        (
            megabits_per_second(half_rate, half_rate.sionna(num_iter=10), batch, 4),
            megabits_per_second(half_rate, half_rate.ours(10, stop_early=False), 8, 200),
            megabits_per_second(half_rate, half_rate.ours(), 8, 200),
        )
        for batch in ROUNDS * (1, 2, 4, 8, 16)
    ]
    sionna, ours, early = np.max(rounds, axis=0)
    rates = f"{ours:.0f} Mbit/s | {sionna:.2f} Mbit/s | {ours / sionna:.0f} ({SPEED_TARGET})"
    print(f"{BESIDE_SIONNA}\n| LDPC: {half_rate.name}, 10 full iterations | {rates} |")
    print(f"| The same with early stopping, at 4 dB | {early:.0f} Mbit/s | | |")

    print("\n| Block | ota | Sionna |\n|---|--:|--:|")
    losses = []
    for case, snr_db, step_db in (
        (half_rate, 1.05, 0.1),
        (Case(1, 192, 4992), 5.3, 0.2),
        (Case(2, 144, 7200), -3.7, 0.2),
    ):
        mine, theirs = (
            threshold_db(case, decode, blocks, snr_db, step_db) for decode in (case.ours(), case.sionna())
        )
        losses.append(mine - theirs)
        print(f"| {case.name} | {mine:.2f} dB | {theirs:.2f} dB |", flush=True)
    return int(ours < SPEED_TARGET * sionna or max(losses) > LOSS_TARGET_DB)


if __name__ == "__main__":
    sys.exit(main())
