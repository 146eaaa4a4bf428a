"""One solve of a problem whose prox has a closed form: its steps, its tests and its result."""
