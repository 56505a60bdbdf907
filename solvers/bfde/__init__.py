"""BF-DE: bacterial foraging with differential evolution, a file for each phase and move."""
