"""Many runs at once: comparisons of methods, and the frontier of cost and emission."""
