"""Bare samples over ZeroMQ, for GNU Radio and srsRAN."""
