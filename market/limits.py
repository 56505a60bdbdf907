"""The largest case that is accepted. A day of 979 units in five-minute periods is far below."""

MAX_UNITS = 50_000
MAX_PERIODS = 10_000
MAX_UNIT_PERIODS = 10_000_000
# Blocks and curve entries, each counted once for every period that its order covers.
MAX_BLOCK_PERIODS = 30_000_000
MAX_VALVE_POINTS = 100_000
MAX_ZONES = 1_000
MAX_LOSS_ROWS = 3_000
MAX_ID_CHARACTERS = 200
MAX_UNPACKED_BYTES = 512 * 2**20
# Above these, doubles cannot hold a balance to 1e-6 MW or the LP solver reads infinity.
MAX_MW = 1e8
MAX_MONEY = 1e15
