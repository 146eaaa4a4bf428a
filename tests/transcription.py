"""Algorithm 1 of Borodich and Kovalev as printed, in NumPy."""

import numpy as np


def algorithm_1(f, g, x0, eta0, iterations, theta=3.0, secant=False):
    """The points at which the printed algorithm needs a gradient that it does not have yet."""
    t = theta / (1 + theta)
    gamma = (t + t * t - 1) / (2 + 2 * t * t)
    nu = gamma / (4 * theta * (1 + gamma) ** 2)

    def big_lambda(x, z):
        change = g(x) - g(z)
        twice_d = change @ (x - z) if secant else 2 * (f(x) - f(z) - g(z) @ (x - z))
        return twice_d / (change @ change) if change.any() else np.inf

    x = bar = tilde = x0
    eta = eta_before = h = h_before = eta0
    beta, grew, queries = 1.0, True, [x0]
    for _ in range(iterations):
        alpha = (1 + gamma) * eta / (h + (1 + gamma) * eta)
        x_next = x - eta * g(tilde)
        bar = tilde if grew else beta * tilde + (1 - beta) * bar
        hat = x_next + theta * (x_next - x)
        tilde_next = alpha * hat + (1 - alpha) * bar
        queries += [tilde_next] if grew else [bar, tilde_next]
        lam = min(big_lambda(bar, tilde), big_lambda(bar, tilde_next))
        grew = (1 + gamma) * eta <= nu * h_before * lam / eta_before
        eta, eta_before = min((1 + gamma) * eta, nu * h_before * lam / eta_before), eta
        h, h_before = h + eta, h
        beta = eta / (alpha * h)
        x, tilde = x_next, tilde_next
    return np.array(queries)
