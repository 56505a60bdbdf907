"""The constraints that units share, one a file. `packing.py` lists them."""
