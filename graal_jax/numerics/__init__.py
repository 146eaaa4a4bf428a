"""Arithmetic on trees, curvature, units and progress. It knows no method or driver."""
