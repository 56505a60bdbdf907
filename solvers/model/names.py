"""The names under which the shared constraints and their multipliers are found."""

BALANCE = "balance"
RESERVE = "reserve"
REQUIREMENTS = "reserve requirements"
DEMAND_CURVES = "reserve demand curves"
CAP = "emission cap"
LINES = "line limits"
RESERVE_ROWS = (RESERVE, REQUIREMENTS, DEMAND_CURVES)
