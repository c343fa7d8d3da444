"""An experiment checked and compiled into what each slot carries, shared by both ends."""
