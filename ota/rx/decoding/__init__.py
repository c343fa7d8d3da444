"""LLRs, HARQ combining and LDPC decoding."""
