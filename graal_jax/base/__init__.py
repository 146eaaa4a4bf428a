"""What every other folder builds on: trees, control flow, and checks of input."""
