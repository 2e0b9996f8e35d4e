"""Every public name has a docstring with its arguments, and an example that runs."""

import doctest
import inspect
import re

import pytest

from docs.extensions.public import public_members, public_names

NAMES = dict(public_names())
MEMBERS = {f"{name}.{key}": member for name, value in NAMES.items() for key, member in public_members(value).items()}
METHODS = {name: member for name, member in MEMBERS.items() if inspect.isfunction(member)}
# A method that many results inherit is run once.
EXAMPLES = {value: name for name, value in (NAMES | MEMBERS).items() if ">>>" in (value.__doc__ or "")}


def entries(value, section):
    """The names that a section of a docstring explains."""
    body = re.search(rf"^{section}:\n((?:    .*\n?|\n)*)", inspect.getdoc(value) or "", re.M)
    heads = re.findall(r"^    ([\w*]+(?:, [\w*]+)*):", body[1], re.M) if body else []
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def is_made_by_femsir(value):
    """A result describes its attributes, and not the arguments from which femsir makes it."""
    return inspect.isclass(value) and entries(value, "Attributes") and not entries(value, "Args")


def arguments(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return {}
    return {name: parameter for name, parameter in inspect.signature(value).parameters.items() if name != "self"}


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_the_arguments_are_explained(name):
    value = (NAMES | METHODS)[name]
    assert is_made_by_femsir(value) or entries(value, "Args") == set(arguments(value))


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_the_signature_is_readable(name):
    """Without `from __future__ import annotations`, help() spells out every alias of a type."""
    parameters = arguments((NAMES | METHODS)[name]).values()
    assert [str(parameter) for parameter in parameters if len(str(parameter)) > 120] == []
    assert "numpy.dtype" not in str(parameters)


@pytest.mark.parametrize("name", MEMBERS)
def test_each_member_is_explained(name):
    owner, _, member = name.rpartition(".")
    assert MEMBERS[name].__doc__ or member in entries(NAMES[owner], "Attributes")


@pytest.mark.parametrize("name", NAMES | METHODS)
def test_there_is_an_example(name):
    """A method may be shown in the example of its class."""
    owner, _, method = name.rpartition(".")
    is_shown_by_owner = name in METHODS and f".{method}(" in NAMES[owner].__doc__.partition("Example:")[2]
    assert (NAMES | METHODS)[name] in EXAMPLES or is_shown_by_owner


@pytest.mark.parametrize("value", EXAMPLES, ids=EXAMPLES.get)
def test_the_example_runs(value, clone):
    example = doctest.DocTestParser().get_doctest(inspect.cleandoc(value.__doc__), {}, EXAMPLES[value], None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
