"""Every public name is a promise. `python -m tests.test_api` prints the lines to add to the
pins."""

import dataclasses
import inspect
import re

import gpumc as gm
from gpumc.book.inputs.vocabulary import OWN_COLUMNS
from gpumc.cli.main import parser
from tests.support import ROOT

PINNED = (ROOT / "tests/data/api.txt").read_text().splitlines()


def public():
    for module in (gm, gm.formulas, gm.plot, gm.sampling):
        yield from (
            (f"{module.__name__}.{name}", getattr(module, name)) for name in sorted(module.__all__)
        )


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gpumc")]
    fields = (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    names = {name for base in ours for name in vars(base) if not name.startswith("_")} - fields
    inherited = {"check", "setup"} if cls not in (gm.Product, gm.Model) else set()
    if cls is not gm.EquityModel and issubclass(cls, gm.EquityModel):
        inherited |= {*vars(gm.EquityModel), "inputs", "followed"}
    return [(name, getattr(cls, name)) for name in sorted(names - inherited)]


def described(name, thing):
    if (
        inspect.isclass(thing)
        and dataclasses.is_dataclass(thing)
        and not hasattr(thing, "__signature__")
    ):
        return f"{name}: {', '.join(f.name for f in dataclasses.fields(thing) if f.name[0] != '_')}"
    if not inspect.isroutine(thing) and not (
        inspect.isclass(thing) and hasattr(thing, "__signature__")
    ):
        return name
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def surface():
    for name, thing in public():
        yield described(name, thing)
        if inspect.isclass(thing):
            yield from (described(f"{name}.{member}", value) for member, value in members(thing))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield f"gpumc {name} {' '.join(command._option_string_actions)}"
    yield f"columns: {', '.join(OWN_COLUMNS)}"


def test_the_surface_is_the_pinned_one():
    assert [line for line in surface() if line not in PINNED] == []


def parts(line):
    """The name; what is taken or given by position; and the rest, each with its default."""
    name, rest = re.fullmatch(r"(gpumc \w+|[\w.]+):? ?(.*)", line).groups()
    if not rest.startswith("("):
        return name, [], set(rest.replace(",", " ").split())
    first, _, keywords = rest[1:-1].partition("*, ")
    return name, re.findall(r"[^, ]+", first), set(re.findall(r"[^, ]+", keywords))


def test_all_that_was_ever_pinned_still_works():
    now = {name: rest for name, *rest in map(parts, surface())}
    for name, positional, keywords in map(parts, PINNED):
        assert now[name][0][: len(positional)] == positional, name
        assert now[name][1] >= keywords, name
        added = [*now[name][0][len(positional) :], *(now[name][1] - keywords)]
        if f"{name}(" in "".join(PINNED):
            assert all("=" in each for each in added), name


def test_all_of_it_has_a_docstring():
    things = [
        (name, thing)
        for name, thing in public()
        if inspect.isclass(thing) or inspect.isroutine(thing)
    ]
    things += [pair for _, cls in things if inspect.isclass(cls) for pair in members(cls)]
    assert [name for name, thing in things if not inspect.getdoc(thing)] == []


if __name__ == "__main__":
    print(*(f"{line}\n" for line in surface() if line not in PINNED), sep="", end="")
