"""The names under which the shared constraints and their multipliers are found."""

BALANCE, RESERVE, CAP, LINES = "balance", "reserve", "emission cap", "line limits"
