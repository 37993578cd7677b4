"""Every public name is a promise. `python -m tests.test_api` prints the surface, to add to it."""

import dataclasses
import inspect

import gpumc as gm
from gpumc.book.inputs.vocabulary import OWN_COLUMNS
from gpumc.cli.main import parser
from tests.support import ROOT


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
    assert list(surface()) == (ROOT / "tests/data/api.txt").read_text().splitlines()


def test_all_of_it_has_a_docstring():
    things = [
        (name, thing)
        for name, thing in public()
        if inspect.isclass(thing) or inspect.isroutine(thing)
    ]
    things += [pair for _, cls in things if inspect.isclass(cls) for pair in members(cls)]
    assert [name for name, thing in things if not thing.__doc__] == []


if __name__ == "__main__":
    print(*surface(), sep="\n")
