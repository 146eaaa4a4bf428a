"""Algorithm 1 of Borodich and Kovalev as printed, and Proximal GRAAL likewise, in NumPy."""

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


def proximal_graal(f, g, prox, x0, eta, iterations, secant=False):
    """The points at which Proximal GRAAL evaluates, from the formulas of its page.

    The means are formed from explicit weights over all the evaluations, and not by recursion.
    """
    x, points, weights, total, credit = x0, [x0], np.ones(1), eta, 0.0
    for _ in range(iterations):
        gradients = np.array([g(point) for point in points])
        xb, gb = weights @ np.array(points), weights @ gradients
        z = prox(x - eta * gb, eta)
        c = 4 * eta / 3
        alpha = c / (total + c)
        u = xb + alpha * (z - xb)
        if secant:
            d = weights @ np.sum((gradients - g(u)) * (np.array(points) - u), axis=1) / 2
        else:
            d = weights @ [f(point) - f(u) - g(u) @ (point - u) for point in points]
        change = g(u) - gb
        lam = 2 * d / (change @ change) if change.any() else np.inf
        for nu in 2 / 3, 1 / 6:
            new_eta = min(c, nu * total * lam / eta)
            new_x = prox(x - new_eta * g(u), new_eta)
            beta = new_eta / (alpha * (total + new_eta))
            new_z = prox(new_x - new_eta * (gb + beta * change), new_eta)
            w, step, new_w = z - x, new_x - x, new_z - new_x
            slack = new_eta * total / c * d + step @ step / 2 + (w @ w - new_w @ new_w) / 6
            slack -= (new_eta * change - new_eta / eta * w) @ (w - step)
            if credit + slack >= 0:
                break
        points, weights = [*points, u], np.concatenate([(1 - beta) * weights, [beta]])
        x, eta, total, credit = new_x, new_eta, total + new_eta / 3, credit + slack
    return np.array(points)
