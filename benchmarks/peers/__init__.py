"""Other tools on the same markets, each set up as a competent user would."""
