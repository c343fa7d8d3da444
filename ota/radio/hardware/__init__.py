"""What real devices have in common: tuning, levels, calibration and the virtual array."""
