"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pathlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest

import jaxopt_lite as jl

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(jl.__path__, "jaxopt_lite.")]
MODULES.remove("jaxopt_lite.methods.shared_names")  # Its examples are those of other modules.


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


def examples_of(name):
    tests = doctest.DocTestFinder().find(importlib.import_module(name))
    return [test for test in tests if test.examples]


class ToFloat32(doctest.OutputChecker):
    """Reads 3.0000002 as 3: JAX's `round` leaves such an error in the last digit."""

    def check_output(self, want, got, optionflags):
        def tidy(text):
            text = re.sub(r"\d+\.\d*", lambda number: f"{float(number[0]):.6g}", text)
            return re.sub(r"\s*([][])\s*", r"\1", text)

        return super().check_output(tidy(want), tidy(got), optionflags)


@pytest.fixture(autouse=True)
def as_in_a_fresh_program():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_page(page):
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", [name for name in MODULES if examples_of(name)])
def test_docstrings(name):
    runner = doctest.DocTestRunner(ToFloat32(), optionflags=doctest.NORMALIZE_WHITESPACE)
    for test in examples_of(name):
        test.globs = {"jax": jax, "jnp": jnp, "jl": jl}
        assert runner.run(test).failed == 0
