"""A program is used again only if it gives the right answer, and keeps nothing of the user's."""

import dataclasses
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax import vmap
from jax.scipy import special
from support import driver_work, flax_nnx, long

import graal_jax as gj
from graal_jax.runtime.programs import Programs
from graal_jax.runtime.tracing import trace

START = np.zeros(2)
# Plain gradient descent compiles fastest, and solves |x - centre|^2 in one step.
QUICK = {"method": optax.sgd(0.5), "tol": 1e-5}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def answer(fun, *args, **options):
    result = gj.minimize(fun, START, args=args, **QUICK | options)
    assert result.converged
    return pytest.approx(float(result.params[0]), abs=1e-4)


def freed(make):
    """Whether all that `make` returns is freed once it has returned."""
    gc.freeze()  # or each collection would go through all that earlier tests have cached
    try:
        references = list(map(weakref.ref, make()))
        jax.effects_barrier()
        for _ in range(2):  # JAX's weak caches let go of a value only once its key has gone
            gc.collect()
    finally:
        gc.unfreeze()
    return all(reference() is None for reference in references)


def frame_column():
    frame = pd.DataFrame({"centre": [1.0, 1.0]})

    def change():
        frame["centre"] = 2.0

    return lambda: frame["centre"].to_numpy(), change


def class_attribute():
    class Settings:
        centre = 1.0

    return lambda: Settings.centre, lambda: setattr(Settings, "centre", 2.0)


def module_attribute():
    module = types.ModuleType("settings")
    module.centre = 1.0
    return lambda: module.centre, lambda: setattr(module, "centre", 2.0)


def nnx_parameter():
    nnx = flax_nnx()
    model = nnx.Linear(1, 2, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    return lambda: model(jnp.zeros(1)), lambda: model.bias.set_value(2 * model.bias[...])


def large_dict():
    table = dict.fromkeys(range(65), 1.0)
    return lambda: table[64], lambda: table.update({64: 2.0})


def columns_in_place():
    array = np.ones((1000, 5))
    return lambda: jnp.mean(jnp.asarray(array)[:, 1:]), lambda: array[:, 1:].fill(2.0)


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [frame_column, class_attribute, module_attribute, nnx_parameter, large_dict, columns_in_place],
)
def test_a_change_to_what_the_objective_reads_is_seen(make, float32):
    read, change = make()

    def fun(x):
        return distance(x, read())

    assert answer(fun) == 1
    change()
    assert answer(fun) == 2


def test_static_leaves_of_args_are_read_afresh():
    @dataclasses.dataclass
    class Settings:
        centre: float

    class Model(eqx.Module):
        shift: jax.Array
        link: object

    def fun(x, settings, count, name, model):
        return distance(x, model.link(settings.centre * count * len(name) + model.shift))

    settings = Settings(1.0)
    assert answer(fun, settings, 1, "a", Model(jnp.zeros(()), lambda c: c)) == 1
    settings.centre = 2.0
    assert answer(fun, settings, 1, "a", Model(jnp.zeros(()), lambda c: c)) == 2
    assert answer(fun, settings, 2, "ab", Model(jnp.ones(()), lambda c: -c)) == -9


def test_a_custom_prox_and_a_record_are_read_afresh_and_their_arrays_are_inputs(float32):
    floor, settings = np.ones(2), types.SimpleNamespace(scale=np.ones(2))

    def solve():
        result = gj.run(
            lambda x: distance(x, 0.0),
            START,
            num_evals=3,
            method=gj.agd(0.5),
            prox=gj.prox.custom(lambda x, t, s: jnp.maximum(x, floor * s.scale), args=(settings,)),
            record=lambda x, state: x + floor,
            tol=1e-5,
        )
        return result.params[0], result.trace.record[-1, 0]

    assert solve() == (1, 2)
    floor *= 2
    settings.scale = np.full(2, 3.0)
    with driver_work() as work:
        assert solve() == (6, 8)
    assert not work


@pytest.mark.long
@pytest.mark.parametrize("driver", ["minimize", "sweep", "compare"])
def test_an_optimiser_of_the_user_is_read_afresh(driver, float32):
    rates = np.full(3, 0.125)

    def build(scale=1.0):
        return optax.sgd(lambda count: scale * jnp.asarray(rates)[count])

    def step():
        problem = {"fun": distance, "x0": START, "args": (1.0,)}
        if driver == "minimize":
            result = gj.minimize(**problem, method=build(), max_evals=1, tol=0)
        elif driver == "sweep":
            result = gj.sweep(**problem, method=build, initial_stepsizes=[1], num_evals=1, tol=0)
        else:
            result = gj.compare(**problem, methods={"": build()}, num_evals=1).results[""]
        return result.next_params.ravel()[0]

    assert step() == 0.25
    with driver_work() as work:
        assert step() == 0.25
    assert not work
    rates *= 2
    assert step() == 0.5


@pytest.mark.long
@pytest.mark.parametrize("link", [lambda x: x, jax.nn.relu], ids=["plain", "with a rule"])
def test_jax_s_float32_copy_of_an_array_does_not_outlive_the_call(link):
    centre = np.ones(2)

    def fun(x):
        return distance(x, link(jnp.multiply(centre, 1)))

    with jax.enable_x64(False):
        assert answer(fun) == 1
        centre *= 2
        assert answer(distance, centre) == 2
        assert answer(fun) == 2
    centre *= 2
    assert answer(fun) == 4


@pytest.mark.long
def test_equal_lambdas_compile_once_whatever_arrays_they_read():
    jax.clear_caches()
    counts = []
    for value in (1.0, 2.0, 3.0):
        centre = np.full(2, value)
        with driver_work() as work:
            found = answer(lambda x, c=centre: vmap(distance)(x, jax.nn.relu(c)).sum())
        assert found == value
        counts.append(len(work))
    assert counts[0] > 0
    assert counts[1:] == [0, 0]
    jax.clear_caches()
    with driver_work() as work:
        answer(lambda x: vmap(distance)(x, jax.nn.relu(centre)).sum())
    assert len(work) == counts[0]


def plain(centre):
    return lambda x: distance(x, centre)


def with_a_library_rule(centre):
    return lambda x: distance(x, jax.nn.relu(centre))


def jitted(centre):
    return jax.jit(plain(centre))


def with_a_jvp(centre):
    fun = jax.custom_jvp(lambda x: jnp.sum(0 * x))
    fun.defjvp(lambda xs, ts: (fun(*xs), 2 * (xs[0] - centre) @ ts[0]))
    return lambda x: fun(x)


def with_a_vjp(centre):
    fun = jax.custom_vjp(lambda x: jnp.sum(0 * x))
    fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (2 * (x - centre) * bar,))
    return lambda x: fun(x)


def with_a_callback(centre):
    return lambda x: distance(x, jax.pure_callback(lambda: centre.copy(), x))


def with_a_jitted_library_rule(centre):
    return lambda x: distance(x, centre) + 0 * jax.nn.softplus(x).sum()


ALWAYS_REUSED = [plain, jitted, with_a_jitted_library_rule]
WITH_RULES = [with_a_library_rule, with_a_jvp, with_a_vjp]
KINDS = [*ALWAYS_REUSED, *WITH_RULES, with_a_callback]


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("transform", [lambda f: f, vmap], ids=["eager", "vmap"])
def test_a_function_has_its_own_answer_is_reused_if_that_is_safe_and_is_freed(kind, transform):
    def solve(fun):
        starts = np.zeros((3, 2)) if transform is vmap else START
        result = transform(lambda x0: gj.run(fun, x0, num_evals=2, **QUICK))(starts)
        return result.next_params.ravel()[0]

    def use():
        one, two = np.ones(2), np.full(2, 2.0)
        first, second = kind(one), kind(two)
        assert (solve(first), solve(second)) == (1, 2)
        with driver_work() as work:
            assert solve(first) == 1
        assert bool(work) != (kind in ALWAYS_REUSED + WITH_RULES * (transform is not vmap))
        return one, two, first, second

    assert freed(use)


@pytest.mark.parametrize("kind", [with_a_jvp, long(with_a_vjp)])
def test_equal_rules_share_a_program_and_a_change_inside_one_is_seen(kind, float32):
    def step(fun):
        return gj.minimize(fun, START, max_evals=1, **QUICK).next_params[0]

    centre = np.ones(2)
    assert step(kind(centre)) == 1
    centre *= 2
    assert step(kind(centre)) == 2
    with driver_work() as work:
        assert step(kind(centre)) == 2
    assert not work


@pytest.mark.long
@pytest.mark.parametrize("kind", [with_a_vjp, lambda centre: lambda x: jitted(centre)(x)])
def test_a_change_inside_a_rule_or_a_new_jit_is_seen_under_a_transformation(kind, float32):
    centre = np.ones(2)
    fun = kind(centre)
    step = vmap(lambda x0: gj.run(fun, x0, num_evals=1, **QUICK).next_params[0])
    assert step(START[None]) == 1
    centre *= 2
    assert step(START[None]) == 2


def test_a_jitted_objective_compiles_once_under_a_transformation(float32):
    fun = jitted(np.ones(2))
    step = vmap(lambda x0: gj.run(fun, x0, num_evals=1, **QUICK).next_params[0])
    assert step(START[None]) == 1
    with driver_work() as work:
        assert step(START[None]) == 1
    assert not work


@pytest.mark.long
def test_a_change_that_only_a_second_derivative_shows_is_seen():
    settings = {"curvature": 2.0}

    @jax.custom_jvp
    def slope(x):
        return 2 * x

    @jax.custom_jvp
    def square(x):
        return x**2

    slope.defjvp(lambda xs, ts: (slope(*xs), settings["curvature"] * ts[0]))
    square.defjvp(lambda xs, ts: (square(*xs), slope(*xs) * ts[0]))

    def fun(x, pull):
        return square(x) - pull * x

    derivative = jax.grad(lambda pull: gj.minimize(fun, 0.0, args=pull, **QUICK).params)
    assert derivative(1.0) == pytest.approx(1 / 2)
    settings["curvature"] = 4.0
    assert derivative(1.0) == pytest.approx(1 / 4)


@pytest.mark.parametrize("custom", [jax.custom_jvp, jax.custom_vjp])
def test_a_plain_solve_sees_a_change_to_its_hessian_products(custom):
    def newton_step(curvature):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda xs, ts: (2 * xs[0], curvature * ts[0]))
        square = custom(lambda x: x**2)
        if custom is jax.custom_jvp:
            square.defjvp(lambda xs, ts: (xs[0] ** 2, slope(*xs) * ts[0]))
        else:
            square.defvjp(lambda x: (x**2, x), lambda x, bar: (slope(x) * bar,))
        return Programs(trace(square, jax.typeof(1.0))).call("newton", newton, 1.0)

    assert [newton_step(curvature) for curvature in (2.0, 4.0, 2.0)] == [1, 0.5, 1]


def newton(fun, x):
    gradient, curvature = jax.jvp(jax.grad(fun), (x,), (jnp.ones_like(x),))
    return gradient / curvature


@pytest.mark.long
def test_the_derivative_of_a_logistic_solve_compiles_once():
    def logit(share):
        options = {"args": share, "method": optax.sgd(4.0), "tol": 1e-9}
        return gj.minimize(lambda x, share: jax.nn.softplus(x) - share * x, 0.0, **options).params

    assert jax.grad(logit)(0.5) == pytest.approx(4)
    with driver_work() as work:
        assert jax.grad(logit)(0.25) == pytest.approx(16 / 3)
    assert not work


@pytest.mark.long
@pytest.mark.parametrize(
    "part",
    [
        special.entr,
        special.i0,
        lambda x: x[jnp.nonzero(x > 0, size=2)],
        lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda *_: x, lambda _, y: y),
    ],
    ids=["entr", "i0", "nonzero", "custom_root"],
)
def test_an_objective_of_jax_s_own_functions_compiles_once(part):
    def value(x):
        return gj.minimize(lambda x: part(x).sum(), x, max_evals=1, **QUICK).value

    value(np.ones(2))
    with driver_work() as work:
        assert value(np.full(2, 3.0)) == pytest.approx(float(part(jnp.full(2, 3.0)).sum()))
    assert not work


@pytest.mark.long
def test_a_configuration_that_changes_the_program_is_seen():
    def noise():
        return jax.random.normal(jax.random.key(0), (2,))

    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            assert answer(lambda x: distance(x, noise())) == float(noise()[0])


def test_a_ref_is_read_in_each_call_and_may_not_be_written():
    centre = jax.new_ref(jnp.ones(2))

    def fun(x):
        return distance(x, centre[...])

    def writes(x):
        centre[...] = x
        return distance(x, 0)

    staged = jax.jit(lambda: gj.minimize(fun, START, **QUICK).params[0])
    assert answer(fun) == float(staged()) == 1
    centre[...] = jnp.full(2, 2.0)
    with driver_work() as work:
        assert answer(fun) == float(staged()) == 2
    assert not work
    with pytest.raises(TypeError, match=r"writes to a `jax\.Ref`"):
        answer(writes)


def test_callbacks_of_one_code_are_told_apart_and_each_compiles_once():
    def objective(centre):
        def host():
            return np.full(2, host.centre)

        host.centre = centre
        return lambda x: distance(x, jax.pure_callback(host, x))

    first, second = objective(1.0), objective(5.0)
    assert (answer(first), answer(second)) == (1, 5)
    with driver_work() as work:
        assert (answer(first), answer(second)) == (1, 5)
    assert not work


@pytest.mark.long
def test_a_callback_writes_to_its_own_closure():
    def farthest(centre):
        reach = 0.0

        def note(x):
            nonlocal reach
            reach = max(reach, float(x[0]))

        def fun(x, centre):
            jax.debug.callback(note, x)
            return distance(x, centre)

        answer(fun, centre)
        jax.effects_barrier()
        return reach

    assert [farthest(centre) for centre in (0.0, 5.0)] == [0, 5]


@pytest.mark.long
def test_each_callback_hears_only_its_own_solve():
    def listening(heard):
        def fun(x):
            jax.debug.callback(lambda x: heard.append(x), x)
            return distance(x, 1.0)

        return fun

    first, second = [], []
    funs = listening(first), listening(second)
    for fun in funs:
        answer(fun)
    answer(funs[0])
    jax.effects_barrier()
    assert len(first) == 2 * len(second) > 0


@pytest.mark.long
def test_a_part_that_cannot_be_compared_is_solved_and_reused_once_jitted():
    def checked(x):
        return eqx.error_if(x, x[0] > 9, "too far")

    kept = jax.jit(checked)

    def fun(x, centre):
        return distance(kept(x), centre)

    assert answer(lambda x: distance(checked(x), 4.0)) == 4
    assert (answer(fun, 1.0), answer(fun, 2.0)) == (1, 2)
    with driver_work() as work:
        assert answer(fun, 3.0) == 3
    assert not work


DRIVERS = {
    "minimize": lambda fun, x0, **options: gj.minimize(fun, x0, **options),
    "run": lambda fun, x0, **options: gj.run(fun, x0, num_evals=40, **options),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("driver", "options"),
    [("minimize", {}), ("run", QUICK), ("run", {"method": optax.sgd(0.5)})],
    ids=["default", "tol", "challenged"],
)
def test_a_result_resumed_with_other_data_gives_the_new_answer(driver, options):
    def solve(start, centre):
        return DRIVERS[driver](distance, start, args=(np.full(2, centre),), **options)

    old = solve(START, 1.0)
    assert old.converged
    for centre in (3.0, 1.0001):
        new = solve(old, centre)
        assert new.converged
        assert new.num_evals > old.num_evals
        np.testing.assert_allclose(new.params, centre, atol=1e-6)
    assert solve(old, np.nan).status == gj.Status.NON_FINITE


@pytest.mark.long
def test_each_member_of_a_traced_batch_notices_a_change_of_value_gradient_or_aux():
    def fun(x, offset, tilt, label):
        return distance(x, 1.0) + offset + tilt * jnp.sum(x - 1), label

    def solve(start, *args):
        return gj.run(fun, start, args=args, num_evals=3, has_aux=True, **QUICK)

    changes = np.vstack([np.zeros(3), np.eye(3)]).T
    new = jax.jit(vmap(solve, (None, 0, 0, 0)))(solve(START, 0.0, 0.0, 0.0), *changes)
    assert new.converged.all()
    np.testing.assert_allclose(new.params[:, 0], [1, 1, 0.5, 1])
    np.testing.assert_allclose(new.value, [0, 1, -0.5, 0])
    np.testing.assert_array_equal(new.aux, [0, 0, 0, 1])


@pytest.mark.long
def test_a_result_resumed_with_other_bounds_gives_the_new_answer():
    def solve(start, upper):
        options = {"method": gj.agd(0.5), "prox": gj.prox.box(upper=upper), "tol": 1e-5}
        return gj.run(distance, start, args=(5.0,), num_evals=3, **options)

    old = solve(START, 2.0)
    for upper in (1.0, 3.0):
        new = solve(old, upper)
        assert new.converged
        assert new.monitor.best.point[0] == new.params[0] == upper


@pytest.mark.long
def test_a_difference_of_rounding_does_not_restart_the_method():
    options = {"args": (0.1,), "method": optax.sgd(0.4, momentum=0.1), "tol": 1e-12}
    old = gj.run(distance, START, num_evals=60, **options)
    best = old.monitor.best
    best = best._replace(gradient=best.gradient + 1e-16)
    old = dataclasses.replace(old, monitor=old.monitor._replace(best=best))
    new = gj.run(distance, old, num_evals=1, **options)
    assert new.converged
    assert new.monitor.termination.first_loss == old.monitor.termination.first_loss


@pytest.mark.parametrize("driver", ["minimize", long("run")])
def test_an_unknown_format_is_refused(driver):
    def solve(start):
        return DRIVERS[driver](distance, start, args=(np.ones(2),), **QUICK)

    old = solve(START)
    future = dataclasses.replace(old, monitor=old.monitor._replace(version=jnp.int32(99)))
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        solve(future)
    assert jax.jit(solve)(future).monitor.version == old.monitor.version
