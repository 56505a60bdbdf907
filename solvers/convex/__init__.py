"""Linear and quadratic programs: the exact path, the polish, ties and marginal prices."""
