"""The demo market, run day after day on real servers: `python -m benchmarks.month`."""
