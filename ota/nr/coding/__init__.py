"""Channel coding of the shared channels (TS 38.212)."""
