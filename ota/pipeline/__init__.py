"""Whole jobs in one process: a link, an analysis, a generated waveform."""
