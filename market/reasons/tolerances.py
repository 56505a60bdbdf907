"""Within these, an explanation takes two powers or two prices to be equal."""

MW_TOLERANCE = 1e-5
PRICE_TOLERANCE = 1e-6
