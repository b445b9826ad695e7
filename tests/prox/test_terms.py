"""Pytrees, complex variables, conjugates and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite import prox, sets
from jaxopt_lite.core.broadcast import broadcast_like

rng = np.random.default_rng(0)
X = 2 * rng.normal(size=(3, 3))


def test_moreau_identity_between_norms_and_dual_balls():
    pairs = [(prox.l1, sets.linf_ball), (prox.l2, sets.l2_ball), (prox.linf, sets.l1_ball)]
    both = jax.jit(lambda x: [g(2.0).prox(x, 0.5) + ball(1.0).project(x) for g, ball in pairs])
    for x in (X, X + 1j * X.T):
        assert_allclose(both(x), [x] * 3, atol=1e-14)


@pytest.mark.parametrize(
    "term",
    [
        prox.l1(0.5),
        prox.squared_l2(2.0),
        prox.elastic_net(0.5, 2.0),
        prox.hinge(2.0, [1.0, -2.0, 0.0]),
        prox.log_barrier(0.5),
        prox.conjugate(prox.huber()),
        prox.parts(prox.l2(0.5)),
        prox.bounded(prox.l1(0.5), -1.0, 0.5),
        prox.indicator(sets.simplex()),
    ],
    ids=lambda term: type(term).__name__,
)
def test_fenchel_young_equality(term):
    @jax.jit
    def gap(x):
        dual = prox.conjugate(term)
        z, y = term.prox(x, 0.5), dual.prox(x / 0.5, 2.0)
        return z + 0.5 * y - x, term.value(z) + dual.value(y) - jnp.vdot(z, y)

    moreau, fenchel = gap(X)
    assert_allclose(moreau, 0, atol=1e-14)
    assert_allclose(fenchel, 0, atol=1e-12)


def test_parts_bounds_and_steps_by_coordinate():
    x = {"w": np.array([3.0, -3.0, 0.5]), "b": 4.0, "none": None, "empty": np.zeros(0)}
    term = prox.parts({"w": prox.l1([1, 2, 0]), "b": None, "none": None, "empty": prox.l1()})
    term = prox.bounded(term, {"w": [None, -1, 0], "b": None, "none": None, "empty": 0}, 3.5)
    step = {"w": np.array([1.0, 0.5, 9.0]), "b": 1.0, "none": None, "empty": 1.0}
    z, value = jax.jit(lambda g: (g.prox(x, step), g.value(x)))(term)
    assert_allclose([*z["w"], z["b"], value], [2, -1, 0.5, 3.5, 9])


def test_sets_span_a_pytree_and_products_split_it():
    x = (np.array([3.0], np.float32), {"a": np.array([[4]])})
    joint, split = jax.jit(
        lambda: (sets.l2_ball().project(x), sets.product((sets.l2_ball(), None)).project(x))
    )()
    assert joint[0].dtype == np.float32
    assert_allclose([joint[0][0], joint[1]["a"][0, 0]], [0.6, 0.8], rtol=1e-6)
    assert_allclose([split[0][0], split[1]["a"][0, 0]], [1, 4])


@pytest.mark.parametrize("kind", [prox.l1, prox.l2, prox.group_lasso, prox.nuclear, prox.linf])
def test_a_zero_weight_is_the_identity_even_at_zero(kind):
    slope = jax.jit(lambda x: jax.jvp(lambda v: kind(0.0).prox(v, 1.0), (x,), (X,))[1])
    assert_allclose(slope(np.zeros((3, 3))), X)


def test_complex_terms_and_their_gradients():
    x, d = X + 1j * X.T**2, rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    x[1] = 0
    terms = [prox.l1(), prox.group_lasso(), prox.nuclear(), prox.indicator(sets.psd_cone())]

    def loss(t):
        results = [term.prox(x + t * d, 1.0) for term in terms]
        sizes = [jnp.vdot(X + 1j, z).real + g.value(z) for g, z in zip(terms, results, strict=True)]
        return sum(sizes), results

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, results), slope = run(0.0)
    assert_allclose(slope, (run(1e-6)[0][0] - run(-1e-6)[0][0]) / 2e-6, rtol=1e-6)
    u, s, vh = np.linalg.svd(x)
    values, vectors = np.linalg.eigh((x + x.conj().T) / 2)
    expected = [
        np.exp(1j * np.angle(x)) * np.maximum(abs(x) - 1, 0),
        x * (1 - 1 / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1)),
        u * np.maximum(s - 1, 0) @ vh,
        vectors * np.maximum(values, 0) @ vectors.conj().T,
    ]
    assert_allclose(results, expected, atol=1e-13)


def test_long_total_variation_meets_its_optimality_conditions(dtype):
    x = np.cumsum(rng.normal(size=(300, 8)), 0)
    x[:, ::2] = x[:, ::2].round()
    weight = np.resize([1.0, 0.0, 5.0, 2.0, 2.0], (299, 1)) * np.logspace(-2, 2, 8)
    z = jax.jit(prox.total_variation(weight, axis=0).prox)(x.astype(dtype), 1.0)
    z, tolerance = np.asarray(z, float), 300 * np.finfo(dtype).eps * np.abs(x).max()
    dual, jumps = np.cumsum(z - x, 0), np.diff(z, axis=0)
    assert np.all(np.abs(dual) <= np.r_[weight, np.zeros((1, 8))] + tolerance)
    moved = np.abs(jumps) > tolerance
    assert_allclose(dual[:-1][moved], (weight * np.sign(jumps))[moved], atol=tolerance)


BAD = {
    "weight must be": lambda v: prox.l1({"a": [1.0, v]}),
    "l2_weight must be": lambda v: prox.elastic_net(1.0, v),
    "group_lasso: weight": lambda v: prox.parts([prox.group_lasso(v), None]),
    "P must be positive semidefinite": lambda v: prox.quadratic([[v]]),
    "radius must be": lambda v: prox.indicator(sets.l2_ball(v)),
    "total must be": lambda v: sets.product({"a": sets.simplex(v)}),
    "empty: lower must be": lambda v: sets.box([0.0, None], np.ones(2) * v),
    "empty: normal is zero": lambda v: sets.halfspace(np.zeros(2), v),
    "empty: no point between": lambda v: sets.box_section(0, 1, np.ones(2), v),
    "empty: no point meets": lambda v: sets.polyhedron([[1.0], [-1.0]], [v, 0.0]),
    "affine: the set is empty": lambda v: sets.affine([[1.0], [2.0]], [v, 2.0]),
    "same total": lambda v: sets.transport([2 + v], [1.0, 2.0]),
    "bounds exclude": lambda v: prox.bounded(prox.l1(nonnegative=True), None, v),
    "bounded: the set is empty": lambda v: prox.bounded(
        prox.indicator(sets.product([sets.box(0, 1), None])), None, [v, -5.0]
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_parameters_raise_when_known_and_are_invalid_when_traced(message):
    build = BAD[message]
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: build(-1.0))()
    valid = jax.jit(jax.vmap(lambda v: build(v).valid()))(np.array([1.0, -1.0, np.nan]))
    assert valid.tolist() == [True, False, False]


def test_a_subclass_with_its_own_valid_is_checked():
    class floor(sets.Set):
        level: float

        def valid(self):
            return jnp.isfinite(self.level)

    with pytest.raises(ValueError, match="floor: valid"):
        floor(np.nan)
    assert not jax.jit(lambda v: prox.indicator(floor(v)).valid())(np.nan)


MISUSE = {
    "l2 is not separable": lambda: prox.bounded(prox.l2(), 0, 1),
    "needs a Term": lambda: prox.parts({"a": sets.l2_ball()}),
    "needs a real x": lambda: sets.simplex().project(X + 1j),
    "radius must be a scalar": lambda: sets.l2_ball(np.ones(3)).project(X),
    "must have 9 columns": lambda: sets.ellipsoid(np.eye(2)).project(X),
    "one label for each entry": lambda: prox.group_lasso(groups=[0, 1]).value(X),
    "needs matrices": lambda: prox.nuclear().prox(X[0], 1.0),
    "one for each part": lambda: prox.parts({"a": None}).value({"b": X}),
    "set is empty": lambda: sets.box_section(0, 1, 1, 10).project(X),
    r"lower\['a'\] has shape \(2,\)": lambda: broadcast_like({"a": [1, 2]}, {"a": X}, "lower"),
    "prefix of x": lambda: broadcast_like({"b": 1}, {"a": X}, "lower"),
    "holds None": lambda: prox.l1(None).value(X),
}


@pytest.mark.parametrize("message", MISUSE)
def test_misuse_is_explained(message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(MISUSE[message])
