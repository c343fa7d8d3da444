"""Channel estimation from the DMRS."""
