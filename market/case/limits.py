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
MAX_MW = 1e8  # above this, doubles cannot resolve a balance to 1e-6 MW
MAX_MONEY = 1e15  # above this, the LP solver reads infinity
MAX_BUSES = 100_000
MAX_BRANCHES = 200_000
MAX_NETWORK_PERIODS = 20_000_000  # buses, lines and links together, times periods
FULL_TURN_DEGREES = 360.0  # the widest limit on an angle, which is the same as none
MAX_STARTUP_COSTS = 100
MAX_RESERVE_PRODUCTS = 32
MAX_RESERVE_REQUIREMENTS = 500
MAX_RESERVE_BLOCKS = 100  # in one offer or demand curve
MAX_RESERVE_BLOCK_PERIODS = 10_000_000
MAX_SUSTAIN_MINUTES = 10_080.0  # a week
MAX_HOURS = 1e9
MAX_MWH = 1e9
# The state of charge moves by power over efficiency, so less would magnify rounding too much.
MIN_EFFICIENCY = 0.01
MIN_REACTANCE, MAX_REACTANCE = 1e-9, 1e9
# The largest reactance over the smallest. Beyond it, rounding in the angles shows in the flows.
MAX_REACTANCE_SPREAD = 1e9
# How far reactances or load shares that nearly cancel may magnify a MW.
MAX_MAGNIFICATION = 1e6
