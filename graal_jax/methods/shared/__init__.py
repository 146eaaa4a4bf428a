"""The parts that several methods have in common."""
