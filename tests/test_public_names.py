"""Released names stay, and `help` explains each method and line search."""

import functools
import inspect
import pathlib

import pytest

import jaxopt_lite as jl
import jaxopt_lite.compat  # noqa: F401
from jaxopt_lite.engine.catalogue import CATALOGUE
from jaxopt_lite.methods.shared_names import NAMESAKES

# A line for each name, followed by its arguments or options.
RELEASED = (pathlib.Path(__file__).parent / "public_names.txt").read_text().splitlines()
METHODS = sorted({method.name for method in CATALOGUE} & set(jl.__all__))
SEARCHES = [f"line_search.{name}" for name in jl.line_search.__all__]


def find(name):
    return functools.reduce(getattr, name.split("."), jl)


def exported(module):
    return getattr(module, "__all__", vars(module))


def arguments_of(name):
    items = NAMESAKES.get(name, [find(name)])
    return {argument for item in items for argument in inspect.signature(item).parameters}


def test_released_names_and_their_arguments_stay():
    for name, *arguments in map(str.split, RELEASED):
        module, _, last = name.rpartition(".")
        assert last in exported(find(module) if module else jl), name
        assert not arguments or set(arguments) <= arguments_of(name), name


@pytest.mark.parametrize("name", METHODS + SEARCHES)
def test_help_gives_the_options_an_example_and_the_source(name):
    text = inspect.getdoc(find(name))
    assert [option for option in arguments_of(name) if f"    {option}: " not in text] == []
    assert ">>>" in text
    assert "References:" in text or name == "line_search.fixed"


def test_a_shared_name_shows_the_defaults_for_each_kind_of_problem():
    text = inspect.getdoc(jl.admm)
    assert "admm(penalty=None, " in text and "admm(penalty=0.1, " in text


def test_a_shared_name_refuses_at_once_an_option_that_no_namesake_has():
    with pytest.raises(TypeError, match="newton has no option 'memory'.*trust_radius"):
        jl.newton(memory=3)
