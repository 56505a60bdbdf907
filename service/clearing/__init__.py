"""What happens with no client connected: the clock, the runs, and where solves execute."""
