"""The layers import one way, and the kernel can go."""

import os
import pathlib
import subprocess
import sys

ROOT = pathlib.Path(__file__).parent.parent
WITHOUT_KERNEL = """
import sys
sys.modules["jaxopt_lite.backend.kernel"] = None
import jax, jax.numpy as jnp, jaxopt_lite as jl
solve = lambda a: jl.root(lambda x: x**3 - a, 1.0).x
slopes = jax.jit(jax.vmap(jax.grad(solve)))(jnp.array([1.0, 8.0]))
assert jnp.allclose(slopes, jnp.array([1 / 3, 1 / 12]), rtol=1e-4)
"""


def test_imports_keep_the_contracts_in_pyproject():
    command = pathlib.Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([command, "--no-cache"], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_library_works_without_the_kernel():
    environment = os.environ | {"JAXOPT_LITE_KERNELS": "0"}
    subprocess.run([sys.executable, "-c", WITHOUT_KERNEL], cwd=ROOT, env=environment, check=True)
