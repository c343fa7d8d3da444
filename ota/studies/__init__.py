"""Sweeps and the shipped studies."""
