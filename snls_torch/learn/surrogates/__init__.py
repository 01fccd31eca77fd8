"""Networks that stand in for the solver, or add to it."""
