"""BF-DE over unit commitments, each of which is costed by a linear program. See `evolution.py`."""
