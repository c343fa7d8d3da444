"""Recorded samples: written as SigMF, and read from the formats that labs use."""
