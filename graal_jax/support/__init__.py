"""Checks of arguments, optional imports and plain text."""
