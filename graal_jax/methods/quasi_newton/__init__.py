"""Quasi-Newton steps with no line search, which no change of units affects."""
