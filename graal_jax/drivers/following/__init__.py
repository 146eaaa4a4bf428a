"""What a path hands from one member to the next."""
