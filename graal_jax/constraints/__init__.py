"""The augmented Lagrangian, for a prox with no closed form. It wraps the plain solver."""
