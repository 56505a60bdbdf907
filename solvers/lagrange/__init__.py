"""Lagrangian relaxation: the dual function, and its maximisation."""
