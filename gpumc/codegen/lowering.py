"""Splits a recurrence into a program and the numbers that the host works out for it."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpumc.codegen.emitting import Emitter, on_host
from gpumc.codegen.host import HostProgram
from gpumc.codegen.program import Block, Program
from gpumc.graph.functions import log, piecewise
from gpumc.graph.node import PATH, ZERO, Node, make
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.traversal import leaves, rewrite


@dataclass(frozen=True, eq=False)
class Lowered:
    """A program, its states, and what the host works out for it: today's states and the numbers
    of a step, then the columns of the table, then the terms."""

    program: Program
    states: tuple[Node, ...]
    host: HostProgram


def lower(
    recurrence: Recurrence,
    factors: int,
    *,
    recorded: Sequence[Node] = (),
    paired: bool = False,
    moved: Collection[Hashable] = (),
    gates: Mapping[Node, Node] | None = None,
) -> Lowered:
    """A step takes `factors` draws. The `recorded` states can be stored on any date, and a
    `paired` program can also walk the mirror image of each path. The terms that are zero until a
    Greek moves them are left out, but for those whose keys are `moved`. A path has ended when it is
    at all its `gates`."""
    recurrence = cheapened(
        unshifted(recurrence, moved).without_holds().pruned([*recorded, *(gates or ())])
    )
    states = {state: i for i, state in enumerate(recurrence.rules)}
    step, end = Emitter(states), Emitter(states)
    advance = step.block([rule.update for rule in recurrence.rules.values()])
    blocks = advance, end.block(recurrence.outputs)
    ends = tuple((states[state], float(value)) for state, value in (gates or {}).items())
    return assembled(recurrence, blocks, (step, end), factors, recorded, paired=paired, gates=ends)


def assembled(
    recurrence: Recurrence,
    blocks: tuple[Block, Block],
    emitters: tuple[Emitter, Emitter],
    factors: int,
    recorded: Sequence[Node],
    **features: Any,
) -> Lowered:
    """From the blocks of the step and of the finish, and the emitters that made them. The
    `features` are further fields of the program."""
    step, end = emitters
    program = Program(
        *blocks,
        factors,
        len(step.numbers),
        len(step.columns),
        len(end.numbers),
        tuple(step.states[state] for state in recorded),
        **features,
    )
    inputs = (*(rule.initial for rule in recurrence.rules.values()), *step.numbers)
    return Lowered(program, tuple(step.states), HostProgram([*inputs, *step.columns, *end.numbers]))


def unshifted(recurrence: Recurrence, moved: Collection[Hashable] = ()) -> Recurrence:
    """With zero in the place of each shift whose key is not among those `moved`."""
    terms = leaves(recurrence.roots(), "term")
    still = (t for t in terms if getattr(t.key, "fact", "") == "shift" and t.key not in moved)
    return recurrence.substituted(dict.fromkeys(still, ZERO))


def cheapened(recurrence: Recurrence) -> Recurrence:
    """The same values, with less work on each path."""
    return recurrence.mapped(lambda roots: rewrite(roots, {}, _cheaper))


def lower_function(arguments: Sequence[Node], results: Sequence[Node]) -> Program:
    """A program with no step, whose `finish` is a function of its states alone."""
    finish = Emitter({state: i for i, state in enumerate(arguments)}).block(results)
    return Program(Block((), ()), finish, 0, 0, 0, 0)


def _cheaper(op: str, *args: Node) -> Node:
    if op == "div" and args[0].varies & PATH and not args[1].varies & PATH:
        return _cheaper("mul", args[0], 1 / args[1])
    if op in ("add", "sub", "mul") and (joined := _constants_joined(op, *args)) is not None:
        return joined
    if op in ("lt", "le"):
        for side, (grown, level) in ((1, args), (-1, args[::-1])):
            exponential = grown.op == "mul" and grown.args[1].op == "exp" and not on_host(grown)
            if exponential and on_host(level) and on_host(grown.args[0]):
                return _on_logarithms(op, side * grown.args[0], grown.args[1].args[0], side * level)
    return make(op, *args)


def _constants_joined(op: str, left: Node, right: Node) -> Node | None:
    """Where the host's numbers are added to a path's twice, or multiply it twice, the host joins
    them first."""
    inner, outer = (right, left) if on_host(left) and op != "sub" else (left, right)
    if on_host(inner) or not on_host(outer) or inner.op != ("mul" if op == "mul" else "add"):
        return None
    own, number = sorted(inner.args, key=on_host)
    if not on_host(number):
        return None
    return number * outer * own if op == "mul" else own + make(op, number, outer)


def _on_logarithms(op: str, scale: Node, exponent: Node, level: Node) -> Node:
    """Compares scale * exp(exponent) with a level, with no exponential on the path."""
    sign, always = (
        piecewise(scale < 0, -1, 1),
        piecewise(make(op, scale, level), math.inf, -math.inf),
    )
    return make(
        op, sign * exponent, piecewise(scale * level > 0, sign * log(level / scale), always)
    )
