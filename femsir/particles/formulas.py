"""Rates that read the state, inside compiled event loops.

A formula's tree becomes a short program in arrays, which one compiled interpreter runs, so a new formula compiles
nothing. `evaluate` gives its value. `enclose` bounds it while its inputs stay within intervals, which is the rate at
which an exact engine proposes the event.

A program works on numbered *registers*. The first hold the formula's inputs, in its own order: fields, densities and
totals. Each instruction fills the next register from earlier ones, and the last holds the result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.compiled.events.formulas import Input, RateFormula
from femsir.expressions.tree import Call, Expression
from femsir.particles.intervals import ADD, Interval, code_of, of_intervals, of_numbers
from femsir.runtime.jit import separate, subroutine
from femsir.runtime.records import record

_CONSTANT = -1  # in place of an operation's code


@record
class Programs(NamedTuple):
    """The programs of several formulas, one after another.

    Attributes:
        starts: (formula + 1,) where each one's instructions begin.
        input_counts: (formula,)
        codes: (instruction,) the operation, as in `intervals`.
        operands: (instruction, 3) the registers that it reads. The last is repeated if it takes fewer than three.
        constants: (instruction,) the value of one that is a constant.
    """

    starts: Array
    input_counts: Array
    codes: Array
    operands: Array
    constants: Array


class _Instruction(NamedTuple):
    code: int
    operands: Sequence[int] = (0, 0, 0)
    constant: float = 0.0


def compile_formulas(formulas: Sequence[RateFormula | None]) -> Programs:
    """The programs of these formulas, in order. That of None has no inputs, and gives 1."""
    return compile_trees([(formula.expression, _input_names(formula)) if formula else None for formula in formulas])


def _input_names(formula: RateFormula) -> list[str]:
    return [Input(index).name for index in range(formula.input_count)]


def compile_trees(trees: Sequence[tuple[Expression, Sequence[str]] | None]) -> Programs:
    """The same for expressions, each with the names of its variables in the order of the inputs."""
    programs = [_instructions(*tree) if tree else [_Instruction(_CONSTANT, constant=1.0)] for tree in trees]
    instructions = [instruction for program in programs for instruction in program]
    return Programs(
        starts=np.cumsum([0, *map(len, programs)]),
        input_counts=np.array([len(tree[1]) if tree else 0 for tree in trees], np.int64),
        codes=np.array([instruction.code for instruction in instructions], np.int64),
        operands=np.array([instruction.operands for instruction in instructions], np.int64).reshape(-1, 3),
        constants=np.array([instruction.constant for instruction in instructions], float),
    )


def _instructions(tree: Expression, names: Sequence[str]) -> list[_Instruction]:
    instructions: list[_Instruction] = []
    registers: dict[Expression, int] = {}

    def emit(instruction: _Instruction) -> int:
        instructions.append(instruction)
        return len(names) + len(instructions) - 1

    def register_of(node: Expression) -> int:
        if node in registers:
            return registers[node]
        if not node.uses:
            registers[node] = emit(_Instruction(_CONSTANT, constant=float(node.evaluate({}))))
        elif isinstance(node, Call):
            operands = [register_of(argument) for argument in node.arguments]
            operands += operands[-1:] * (3 - len(operands))
            registers[node] = emit(_Instruction(code_of(node.operation), operands))
        else:
            (name,) = node.uses
            registers[node] = names.index(name)
        return registers[node]

    result = register_of(tree)
    if not instructions:  # the formula is one of its inputs, so add 0 to bring it to the last register
        zero = emit(_Instruction(_CONSTANT))
        emit(_Instruction(ADD, (result, zero, zero)))
    return instructions


def new_stack(programs: Programs) -> Array:
    """Room for the registers of any of the programs, as (register, lower or upper end). Each run needs its own."""
    return np.zeros((np.max(programs.input_counts + np.diff(programs.starts), initial=0), 2))


@subroutine
def evaluate(programs: Programs, formula: int, inputs: Array, stack: Array) -> float:
    """The value of a formula. It is NaN where the formula is undefined."""
    register = programs.input_counts[formula]
    for k in range(register):
        stack[k, 0] = inputs[k]
    for k in range(programs.starts[formula], programs.starts[formula + 1]):
        if programs.codes[k] == _CONSTANT:
            stack[register, 0] = programs.constants[k]
        else:
            x, y, z = programs.operands[k, 0], programs.operands[k, 1], programs.operands[k, 2]
            stack[register, 0] = of_numbers(programs.codes[k], stack[x, 0], stack[y, 0], stack[z, 0])
        register += 1
    return stack[register - 1, 0]


@separate
def enclose(programs: Programs, formula: int, lows: Array, highs: Array, stack: Array) -> Interval:
    """Bounds on a formula, wherever it is defined for inputs between `lows` and `highs`.

    Both are its value if those are equal. They are not finite if no bound is found; narrower inputs may give one.
    """
    register = programs.input_counts[formula]
    for k in range(register):
        stack[k, 0], stack[k, 1] = lows[k], highs[k]
    for k in range(programs.starts[formula], programs.starts[formula + 1]):
        if programs.codes[k] == _CONSTANT:
            stack[register, 0] = stack[register, 1] = programs.constants[k]
        else:
            x, y, z = programs.operands[k, 0], programs.operands[k, 1], programs.operands[k, 2]
            stack[register, 0], stack[register, 1] = of_intervals(
                programs.codes[k], (stack[x, 0], stack[x, 1]), (stack[y, 0], stack[y, 1]), (stack[z, 0], stack[z, 1])
            )
        register += 1
    return stack[register - 1, 0], stack[register - 1, 1]
