"""Simulated fading and RF impairments."""
