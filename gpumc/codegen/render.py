"""The one renderer from a program to C++. Every name that it writes is a number."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

from gpumc.codegen.program import CREDITS, LIGHT_COST, Block, Instruction, Program
from gpumc.codegen.tabulate import tabulated
from gpumc.graph.operations import OPERATIONS

LONGEST_COMPILED = 2000  # instructions; the CPU runs a longer program from a table
_PACKAGE = Path(__file__).parents[1]
_LOADS = {
    "state": "state[{}]",
    "draw": "z[{}]",
    "row": "splat(row[{}])",
    "number": "splat(data.numbers[{}])",
    "const": "splat({})",
    "replicate": "data.replicate",
    "grids": "data.grids",
    "note": "data.notes[{} * PACKS]",
}
# Of the instructions that are no operation of the graph. Their arguments come before their values.
_FORMS = {
    "dot": "dot(data.numbers + {1}, {0} + {2}, {3})",
    "credit": "credit(data.trade_sums + {1} * TILE, {0})",
    "credit_row": "credit(data.row_sums + {1} * TILE, {0})",
    "credit_run": "credit_run(data.trade_sums + {2} * TILE, {1}, {0} + {3}, {4})",
    "credit_cells": "credit_cells(data, {0}, {1}, {2})",
}


@functools.cache
def _header(name: str) -> str:
    """A wheel holds the headers inside the package, and a checkout beside it."""
    inside = _PACKAGE / "kernels" / name
    return (inside if inside.exists() else _PACKAGE.parent / "kernels" / name).read_text()


def standalone(source: str, precision: str, *, cuda: bool) -> str:
    """`source` with its headers inlined, so that a cache key covers all that is compiled."""
    seen = {"lanes.h", "avx512.h"} if cuda else {"thread.h"}

    def inline(include: re.Match[str]) -> str:
        if include[1] in seen:
            return ""
        seen.add(include[1])
        return expand(_header(include[1]).replace("#pragma once\n", ""))

    def expand(text: str) -> str:
        return re.sub(r'^#include "(\w+\.h)"$', inline, text, flags=re.MULTILINE)

    return f"#define FLOAT64 {int(precision == 'float64')}\n" + expand(source)


def render(program: Program, skeleton: str, **constants: int) -> str:
    """The program's functions, between the headers that they use and the path loop."""
    statements = sum(len(block.instructions) for block in program.blocks)
    long = statements > LONGEST_COMPILED and skeleton.startswith("cpu_")
    body = functools.partial(tabulated, loads=_LOADS, forms=_FORMS) if long else _body
    step = "(Real* state, const Real* z, const Scalar* row, const Data& data) {"
    gates = [f"(state[{state}] == Scalar({value}))" for state, value in program.gates]
    defaults = {
        "STATES": program.states,
        "FACTORS": program.factors,
        "INPUTS": program.inputs,
        "COLUMNS": program.columns,
        "TERMS": program.terms,
        "OUTPUTS": program.outputs,
        "RECORDS": len(program.recorded),
        "PAIRED": program.paired,
        "ENDS": bool(program.gates),
        "SWEEPS": bool(program.retreat),
        "SIZE": 0 if long else sum(program.costs) + statements,
        "LIGHT": program.costs[0] <= LIGHT_COST and not long,
    }
    lines = [
        *(f"#define {name} {int(value)}" for name, value in (defaults | constants).items()),
        '#include "launch.h"',
        f"INLINE void advance{step}",
        *body(program.advance, "state"),
        "}",
        "INLINE void finish(const Real* state, Real* y, const Data& data) {",
        *body(program.finish, "y"),
        "}",
        "INLINE Mask has_ended(const Real* state) {",
        f"    return {' & '.join(gates) or 'splat(0) > Scalar(0)'};",
        "}",
        "INLINE void observe(const Real* state, Real* out, u64 stride) {",
        *(f"    out[{i} * stride] = state[{s}];" for i, s in enumerate(program.recorded)),
        "}",
    ]
    if back := program.retreat:
        lines += [f"INLINE void retreat{step}", *body(back.block, "state"), "}"]
        lines += [f"constexpr int TRADE_SUMS = {back.trade_sums}, ROW_SUMS = {back.row_sums};"]
    return "\n".join([*lines, f'#include "{skeleton}"\n'])


def _expression(instruction: Instruction) -> str:
    if instruction.op in _LOADS:
        return _LOADS[instruction.op].format(instruction.value)
    if instruction.op in _FORMS:
        values = instruction.value if isinstance(instruction.value, tuple) else [instruction.value]
        return _FORMS[instruction.op].format(*(f"v{arg}" for arg in instruction.args), *values)
    form = OPERATIONS[instruction.op].cpp
    assert form is not None, f"{instruction.op} is evaluated on the host alone"
    return form.format(*(f"v{arg}" for arg in instruction.args))


def _body(block: Block, target: str) -> Iterator[str]:
    """No value is `const`, because GCC would then keep its registers in memory."""
    last_guarded, calls = -1, dict[tuple[str, int], str]()
    for place, instruction in enumerate(block.instructions):
        if instruction.op == "if":
            last_guarded = place + int(instruction.value)
            for inner in range(place + 1, last_guarded + 1):
                boolean = OPERATIONS[block.instructions[inner].op].boolean
                yield f"    {'Mask' if boolean else 'Real'} v{inner} = {{}};"
            yield f"    if (any(v{instruction.args[0]})) {{"
        elif instruction.op == "array":
            yield f"    Real v{place}[] = {{{', '.join(f'v{a}' for a in instruction.args)}}};"
        elif instruction.op in CREDITS:
            yield f"    {_expression(instruction)};"
        else:
            value, guarded = _expression(instruction), place <= last_guarded
            if part := re.fullmatch(r"(.*\))(\.\w+)", value):  # one of two results of a call
                if (key := (part[1], last_guarded if guarded else -1)) not in calls:
                    calls[key] = f"c{place}"
                    yield f"    auto c{place} = {part[1]};"
                value = calls[key] + part[2]
            yield f"    {'    ' if guarded else 'auto '}v{place} = {value};"
            if place == last_guarded:
                yield "    }"
    for i, result in enumerate(block.results):
        yield f"    {target}[{i}] = v{result};"
