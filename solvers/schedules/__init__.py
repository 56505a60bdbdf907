"""Feasible schedules: the first, its repair and polish, the best so far, or why there is none."""
