"""Renders a very long block as a table of instructions, and a loop that runs it.

A compiler would need minutes for such a block, and would keep its values in memory anyway.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from gpumc.codegen.program import CREDITS, Block
from gpumc.graph.operations import GATHERS, OPERATIONS

_CONDITIONS = {"and": 2, "or": 2, "not": 1, "where": 1, "piecewise": 1}  # leading arguments
_SPECIAL = {
    "const": "out = splat(0.5f * a); break;",
    "copy": "out = v[a]; break;",
    "if": "at += any(recast<Truth>(v[a])) ? 0 : b; break;",
}
# What stands for the arguments and the values of each of the renderer's own forms.
_OPERANDS = {
    "dot": ("v", "b", "a", "c"),
    "credit": ("v[a]", "b"),
    "credit_row": ("v[a]", "b"),
    "credit_run": ("v", "v[b]", "c", "a", "d"),
    "credit_cells": ("v[a]", "v[b]", "v[c]"),
}


def tabulated(
    block: Block, target: str, loads: Mapping[str, str], forms: Mapping[str, str]
) -> Iterator[str]:
    """The body of a function. `loads` and `forms` have the C++ of what is no operation."""
    rows, slots, results = _rows(block)
    codes = {op: code for code, op in enumerate(dict.fromkeys(op for op, _ in rows))}
    cells = (f"{{{codes[op]},{','.join(map(str, numbers))}}}" for op, numbers in rows)
    yield f"    static const int table[][6] = {{{','.join(cells)}}};"
    yield f"    static const int results[] = {{{','.join(map(str, results))}}};"
    yield f"    Real v[{slots}];"
    yield f"    for (int at = 0; at < {len(rows)}; ++at) {{"
    yield "        const int *line = table[at], a = line[2], b = line[3], c = line[4], d = line[5];"
    yield "        Real& out = v[line[1]];"
    yield "        switch (line[0]) {"
    yield from (f"            case {code}: {_case(op, loads, forms)}" for op, code in codes.items())
    yield "        }\n    }"
    yield f"    for (int i = 0; i < {len(results)}; ++i) {target}[i] = v[results[i]];"


def _case(op: str, loads: Mapping[str, str], forms: Mapping[str, str]) -> str:
    if op in forms:
        return f"{'out = ' * (op not in CREDITS)}{forms[op].format(*_OPERANDS[op])}; break;"
    if op in _SPECIAL or op in loads:
        return _SPECIAL.get(op) or f"out = {loads[op].format('a')}; break;"
    arguments = [f"v[{name}]" for name in "abcd"]
    for i in range(_CONDITIONS.get(op, 0)):
        arguments[i] = f"recast<Truth>({arguments[i]})"
    arguments[0] = "data.grids" if op in GATHERS | {"locate"} else arguments[0]
    value = str(OPERATIONS[op].cpp).format(*arguments)
    return f"out = {f'recast<Scalar>({value})' if OPERATIONS[op].boolean else value}; break;"


def _rows(block: Block) -> tuple[list[tuple[str, list[int]]], int, list[int]]:
    """Each row's operation and numbers, the count of slots, and the slots of the results.

    A slot is used again once its value is dead, so that they all stay in the cache.
    """
    last = {arg: place for place, step in enumerate(block.instructions) for arg in step.args}
    last |= dict.fromkeys(block.results, -1)
    rows, slots, free, count = [], dict[int, int](), list[int](), 1
    for place, (op, args, value) in enumerate(block.instructions):
        numbers, slots[place] = [slots[arg] for arg in args], 0
        if op == "array":
            rows += [("copy", [count + i, slot]) for i, slot in enumerate(numbers)]
            slots[place], count, last[place] = count, count + len(args), -1
        elif op == "if":
            rows.append((op, [0, numbers[0], int(value)]))
        elif op == "credit_run":
            rows.append((op, [0, numbers[0] + value[1], numbers[1], value[0], value[2]]))
        elif op in CREDITS:
            rows.append((op, [0, *numbers, value]))
        elif op == "grids":
            rows.append(("copy", [0, 0]))
            last[place] = -1
        else:
            slots[place], count = (free.pop(), count) if free else (count, count + 1)
            if op == "dot":
                numbers = [numbers[0] + value[1], value[0], value[2]]
            rows.append((op, [slots[place], *(numbers or [int(value * (1 + (op == "const")))])]))
        free += [slots[arg] for arg in set(args) if last[arg] == place]
    return rows, count, [slots[result] for result in block.results]
