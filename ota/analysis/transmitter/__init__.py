"""A transmitter measured as a signal analyzer does: TS 38.101-1 6.4 and Annex F, TS 38.104 6.5 and B."""
