"""What is worked out from a run or a recording."""
