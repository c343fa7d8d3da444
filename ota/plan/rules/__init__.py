"""What the standard forbids, and what a user should be told."""
