"""A grant's settings, found from samples alone. `search` gives the order of the steps."""
