"""An over-the-air testbed for 5G NR reference signals."""
