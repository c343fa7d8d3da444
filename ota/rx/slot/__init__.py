"""The data path of a slot, from samples to EVM and transport blocks."""
