"""Scaled L-BFGS in a trust region, and the estimate sequence that guards it."""
