"""When a solve ends, and what is said of its result."""
