"""The packed problem, the interfaces of its units and constraints, and the run's clock."""
