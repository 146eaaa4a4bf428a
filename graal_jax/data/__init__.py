"""The one way in for users' arrays, tables and sparse matrices. It imports no table library."""
