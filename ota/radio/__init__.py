"""The radio protocol and its devices."""
