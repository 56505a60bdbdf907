"""The kinds of unit, one a file. `packing.py` lists them."""
