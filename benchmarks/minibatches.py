"""The GRAAL methods on minibatches, beside DoG and Prodigy: `python -m benchmarks.minibatches`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import graal_jax as gj
from benchmarks import data, evaluations, losses, report, suite

STEPS, BATCHES, SEEDS = 2000, (16, 256), 5


def averaged(method):
    """`method`, with the average that DoG's authors take for the answer, and that ours takes."""

    def update(grads, state, params, **_):
        inner, steps, average = state
        updates, inner = method.update(grads, inner, params)
        return updates, (inner, steps + 1, average + 9 / (steps + 9) * (params - average))

    return optax.GradientTransformationExtraArgs(lambda x0: (method.init(x0), 0, x0), update)


class Contender(NamedTuple):
    build: Callable  # from the number of steps
    answer: Callable = gj.eval_params


METHODS = {
    "proximal_graal": Contender(lambda _: gj.proximal_graal()),
    "accelerated_graal": Contender(lambda _: gj.accelerated_graal()),
    "DoG": Contender(lambda _: averaged(optax.contrib.dog()), lambda state, _: state[2]),
    "Prodigy": Contender(
        lambda steps: optax.contrib.prodigy(optax.cosine_decay_schedule(1, steps))
    ),
}


class Fit(NamedTuple):
    loss: Callable  # (params, features, targets)
    x0: np.ndarray
    features: np.ndarray
    targets: np.ndarray


def network(width=32):
    """The loss of a network with one hidden layer on digits, its logits, and its start."""
    rng = np.random.default_rng(0)
    hidden, output = rng.normal(size=(65, width)) / 8, rng.normal(size=(width, 10)) / width**0.5
    x0, unravel = ravel_pytree((hidden, output, np.zeros(10)))

    def logits(params, features):
        hidden, output, bias = unravel(params)
        return jax.nn.relu(features @ hidden) @ output + bias

    def loss(params, features, one_hot):
        return optax.softmax_cross_entropy(logits(params, features), one_hot).mean()

    return loss, logits, np.asarray(x0)


def fits():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, 50)) * np.logspace(-2, 0, 50)
    targets = features @ rng.normal(size=50) + 0.1 * rng.normal(size=2000)
    loss, _, x0 = network()
    logistic = functools.partial(losses.logistic, l2=1e-4)
    return {
        "least squares": Fit(losses.least_squares, np.zeros(50), features, targets),
        "logistic, cancer": Fit(logistic, np.zeros(31), *data.cancer()),
        "logistic, raw cancer": Fit(logistic, np.zeros(31), *data.cancer(lambda x: x)),
        "softmax, digits": Fit(lambda *a: losses.softmax(*a, 1e-4), np.zeros(650), *data.digits()),
        "network, digits": Fit(loss, x0, *data.digits()),
    }


def trained(contender, fit, batch, seed, steps=STEPS, links=()):
    """The answer, and the number of steps before the method took the gradients for noisy."""
    method = optax.chain(*links, contender.build(steps))
    x0, features, targets = map(jnp.asarray, fit[1:])

    def step(carry, key):
        params, state = carry
        rows = jax.random.randint(key, batch, 0, len(targets))
        value, grads = jax.value_and_grad(fit.loss)(params, features[rows], targets[rows])
        updates, state = method.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), getattr(state[-1], "noisy", False)

    keys = jax.random.split(jax.random.key(seed), steps)
    (params, state), noisy = jax.lax.scan(step, (x0, method.init(x0)), keys)
    return contender.answer(state[-1], params), steps - noisy.sum()


def least_value(fit):
    with jax.enable_x64(True):
        case = suite.Case(fit.loss, np.asarray(fit.x0, float), (fit.features, fit.targets))
        return np.nanmin(evaluations.lbfgsb_values(case))


def gap_row(fit, least, batch):
    """The worst share of the first gap that a seed leaves, and the latest notice of the noise."""
    total = jax.vmap(lambda params: fit.loss(params, fit.features, fit.targets))
    cells = []
    for name, method in METHODS.items():
        answers, delays = jax.vmap(lambda seed, m=method: trained(m, fit, batch, seed))(
            jnp.arange(SEEDS)
        )
        share = (total(answers).max() - least) / (total(fit.x0[None])[0] - least)
        cells.append(f"{share:.0e}" + f" ({delays.max()})" * name.endswith("graal"))
    return cells


def accuracy_row():
    """The worst test accuracy of the network, after 1,000 clipped steps with weight decay."""
    loss, logits, x0 = network(64)
    order = np.random.default_rng(0).permutation(1797)
    (features, test), (one_hot, expected) = (np.split(a[order], [1397]) for a in data.digits())
    fit, cells = Fit(loss, x0, features, one_hot), []
    links = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4)
    for method in METHODS.values():
        answers, _ = jax.vmap(lambda seed, m=method: trained(m, fit, 64, seed, 1000, links))(
            jnp.arange(SEEDS)
        )
        right = [np.mean(logits(each, test).argmax(1) == expected.argmax(1)) for each in answers]
        cells.append(f"{min(right):.1%}")
    return cells


def main():
    rows = []
    for name, fit in fits().items():
        least = least_value(fit)
        for batch in BATCHES:
            rows.append([f"{name}; {batch}", *gap_row(fit, least, batch)])
            print(*rows[-1], flush=True)
    rows.append(["test accuracy of a network; 64", *accuracy_row()])
    table = report.table(["problem; batch", *METHODS], rows)
    report.publish("minibatches", f"{table}\n\n{report.machine('jax', 'optax')}")


if __name__ == "__main__":
    main()
