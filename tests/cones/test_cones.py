import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.cones.product import Product


def lowest_eigenvalue(cone, v):
    if isinstance(cone, jl.cones.psd):
        return jnp.linalg.eigvalsh(cone.unpack(v))[0]
    return v[0] - jnp.linalg.norm(v[1:])


def test_psd_vectors_list_the_upper_triangle_by_columns():
    cone, r = jl.cones.psd(3), 2**0.5
    matrix = np.array([[1.0, 2, 4], [2, 3, 5], [4, 5, 6]])
    vector, back = jax.jit(lambda m: (cone.pack(m), cone.unpack(cone.pack(m))))(matrix)
    np.testing.assert_allclose(vector, [1, 2 * r, 3, 4 * r, 5 * r, 6])
    np.testing.assert_allclose(back, matrix)


@pytest.mark.parametrize("cone", [jl.cones.second_order(4), jl.cones.psd(3)], ids=repr)
def test_projection_and_scaling_have_their_defining_properties(cone):
    def errors(u, v):
        inside, polar = cone.project(u), u - cone.project(u)
        s, z = (cone.multiply(w, w) + cone.identity(w.dtype) / 10 for w in (u, v))
        scaling = cone.scaling(s, z)
        point = scaling.apply(z)
        outward = -cone.multiply(v, v)
        return (
            inside @ polar,
            jnp.minimum(lowest_eigenvalue(cone, inside), 0),
            cone.project(polar),
            point - scaling.apply(s, inverse=True, transpose=True),
            scaling.apply(scaling.apply(point, transpose=True), inverse=True, transpose=True)
            - point,
            cone.multiply(point, scaling.divide(u)) - u,
            lowest_eigenvalue(cone, point + outward / scaling.inverse_max_step(outward)),
        )

    for error in jax.jit(jax.vmap(errors))(
        *np.random.default_rng(0).normal(size=(2, 50, cone.size))
    ):
        np.testing.assert_allclose(error, 0, atol=1e-10)


def test_product_groups_equal_cones():
    pair = jl.cones.second_order(2)
    cones = [pair, jl.cones.nonnegative(1), jl.cones.psd(0), jl.cones.zero(1), pair]
    product, order = Product.sort(cones)
    assert product == Product(1, ((pair, 2),), 1)
    assert order.tolist() == [3, 0, 1, 4, 5, 2]


def test_a_dimension_must_be_a_natural_number():
    with pytest.raises(TypeError, match="integer"):
        jl.cones.psd(2.0)
    with pytest.raises(ValueError, match="negative"):
        jl.cones.zero(-1)
