"""Slots to samples."""
