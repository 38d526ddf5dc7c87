"""What a run does next, decided from its log alone: no I/O, no clock, no randomness."""
