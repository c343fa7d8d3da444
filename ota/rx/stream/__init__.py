"""The sample stream cut into batches of slots, across its gaps and breaks."""
