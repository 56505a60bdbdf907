"""The Lagrangian dual: a proven floor under all costs, and the prices that raise it most."""
