"""One solve, from the user's arguments through each step to the result."""
