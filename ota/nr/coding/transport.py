"""The size and coding of a transport block."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TransportFormat:
    """All that encoding and decoding a transport block depend on, but the redundancy version."""

    size: int
    """Payload bits."""
    code_rate: float
    modulation_order: int
    """Bits a symbol; 1 is pi/2-BPSK."""
    layers: int
    coded_bits: int
    limited_buffer_size: int | None = None
    """TBS_LBRM of TS 38.212 5.4.2.1; None for the full buffer."""
