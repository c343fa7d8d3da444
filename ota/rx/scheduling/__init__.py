"""Choosing grants from what the receiver has measured."""
