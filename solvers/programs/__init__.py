"""Linear, quadratic and mixed-integer programs: writing, solving, ties and marginal prices."""
