"""The default solver as a method of `scipy.optimize.minimize`."""
