"""MIMO equalization and CPE correction."""
