"""Processes, their wire format and their supervision."""
