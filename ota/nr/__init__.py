"""The standard as pure functions and tables."""
