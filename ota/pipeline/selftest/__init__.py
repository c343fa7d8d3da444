"""`ota selftest`: what a cabled radio really does, step by step."""
