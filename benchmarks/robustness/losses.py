"""Losses of one row, each with a way to draw responses. Their least means are positive."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy.special import expit, softmax


class Loss(NamedTuple):
    of_rows: Callable  # (predictions, responses, width), where width is the size of the noise
    respond: Callable  # (rng, predictions, width)
    has_unit: bool = False  # the responses are measurements, in any unit and with any offset
    level: tuple = (-1, 1)  # the range of the mean prediction, if they are not
    outputs: tuple = ()


def gaussian_noise(rng, z, width):
    return z + width * rng.normal(size=z.shape)


def heavy_noise(rng, z, width):
    return z + width * rng.standard_t(2.5, z.shape)


def coin_flips(rng, z, width):
    return (rng.random(z.shape) < expit(z)).astype(float)


def _huber(z, y, width):
    miss = jnp.abs(z - y)
    return jnp.where(miss <= width, miss**2 / 2, width * (miss - width / 2))


SQUARES = Loss(lambda z, y, width: (z - y) ** 2 / 2, gaussian_noise, has_unit=True)
HUBER = Loss(_huber, heavy_noise, has_unit=True)
LOGISTIC = Loss(lambda z, y, width: jax.nn.softplus(z) - y * z, coin_flips)
POISSON = Loss(
    lambda z, y, width: jnp.exp(z) - y * z + xlogy(y, y) - y,
    lambda rng, z, width: rng.poisson(np.exp(np.minimum(z, 8))).astype(float),
    level=(0, 3),
)
SOFTMAX = Loss(
    lambda z, y, width: -jnp.sum(y * jax.nn.log_softmax(z), axis=-1),
    lambda rng, z, width: rng.multinomial(1, softmax(z, axis=-1)).astype(float),
    outputs=(3,),
)
