"""Several methods on one problem."""
