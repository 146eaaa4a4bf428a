"""The method of multipliers, for the terms of a prox that have no closed form."""
