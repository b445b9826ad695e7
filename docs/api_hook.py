"""An MkDocs hook that fills in api.md from the package, so that no name or default is copied.

A line `@ minimize prox.*` stands for those names' entries. A bare `*` is every name of `jl` that
the page does not list itself: the methods.
"""

import functools
import inspect
import re
import textwrap

import jaxopt_lite as jl
from jaxopt_lite.methods.shared_names import NAMESAKES

LISTING = re.compile(r"^@ (.*)$", re.MULTILINE)
# The members that are public, and the classes that users get but never call.
MEMBERS = {
    "Method": ["init", "update", "start", "step", "resume"],
    "Problem": ["value"],
    "cones.psd": ["pack", "unpack"],
    "prox.Term": ["value", "prox"],
    "sets.Set": ["project"],
}
NOT_CALLED = {"KKTReport", "Method", "Solution", "SolveError", "Status", "Trace"}
NOT_CALLED |= {"prox.Term", "sets.Set"}


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    listed = {word.partition(".")[0] for word in " ".join(LISTING.findall(markdown)).split()}

    def names(word):
        if word == "*":
            return [name for name in jl.__all__ if name not in listed]
        if word.endswith(".*"):
            return [word[:-1] + name for name in find(word[:-2]).__all__]
        return [word]

    def entries(line):
        return "\n".join(entry(name) for word in line[1].split() for name in names(word))

    return LISTING.sub(entries, markdown)


def find(name):
    return functools.reduce(getattr, name.split("."), jl)


def entry(name):
    if name not in NAMESAKES:
        return f"### {name}\n\n{description(name, find(name))}"
    summary = find(name).__doc__.partition("\n")[0]
    parts = (
        f"#### {name} for {method.solves[-1]} problems\n\n{description(name, method)}"
        for method in NAMESAKES[name]
    )
    return "\n".join([f"### {name}\n\n{summary}\n", *parts])


def description(name, item):
    """The call with its defaults, then the docstring, which mkdocstrings renders."""
    text = "" if name in NOT_CALLED else f"```python\n{call(name, item)}\n```\n\n"
    if getattr(item, "name", None):
        text += f"Problems: {', '.join(item.solves)}. Default `max_steps`: {item.max_steps}.\n\n"
    options = f"{{members: {MEMBERS.get(name, False)}, inherited_members: {name == 'Method'}}}"
    return f"{text}::: {item.__module__}.{item.__name__}\n    options: {options}\n"


def call(name, item):
    parameters = inspect.signature(item).parameters.values()
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    for search in jl.line_search.__all__:
        text = text.replace(
            f"={find(f'line_search.{search}').__name__}(", f"=jl.line_search.{search}("
        )
    return textwrap.fill(f"jl.{name}{text}", 90, subsequent_indent="    ")
