"""Bounds on a CasADi expression over a box of states, by interval arithmetic.

Sampling a condition along a step can miss a thin forbidden set; its lower bound cannot. CasADi
has no intervals, so its instructions are recorded on a tape, and that is run here on intervals.
A box that is a point gives the plain value. NaN means that the expression may be undefined
somewhere in the box. A zero may have either sign.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import casadi
import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper

# The instructions (I, 3) of a function, and the constants (I,) that its CONST instructions give.
Tape = tuple[Integers, Array]
# The columns of the instructions. An operand is the index of the instruction that computed it.
_OPERATION = 0
_FIRST = 1
_SECOND = 2  # repeats a lone operand; for INPUT and OUTPUT, it is the index in the vector
_NONE = -1  # in place of an instruction's index

NOT_A_FORMULA = "must be a plain formula, with no lookup table or callback"


class _Op(IntEnum):
    """Lists the operations that can be bounded, by CasADi's names, in groups."""

    # Those that move values in and out.
    CONST = 0
    INPUT = 1
    OUTPUT = 2

    # Increasing functions of one operand.
    EXP = 3
    TANH = 4
    ATAN = 5
    SINH = 6
    ASINH = 7
    ERF = 8
    EXPM1 = 9
    FLOOR = 10
    CEIL = 11
    SIGN = 12
    ASSIGN = 13
    SQRT = 14
    LOG = 15
    LOG1P = 16
    ACOSH = 17
    ASIN = 18
    ATANH = 19

    # Other functions of one operand.
    NEG = 20
    SQ = 21
    FABS = 22
    INV = 23
    SIN = 24
    COS = 25
    TAN = 26
    ACOS = 27
    COSH = 28
    NOT = 29
    TWICE = 30

    # Arithmetic on two operands.
    ADD = 31
    SUB = 32
    MUL = 33
    DIV = 34
    FMIN = 35
    FMAX = 36
    POW = 37
    CONSTPOW = 38
    HYPOT = 39
    ATAN2 = 40
    COPYSIGN = 41
    FMOD = 42
    REMAINDER = 43

    # Comparisons and logic.
    LT = 44
    LE = 45
    EQ = 46
    NE = 47
    AND = 48
    OR = 49
    IF_ELSE_ZERO = 50


_FIRST_UNARY = _Op.NEG
_FIRST_BINARY = _Op.ADD
_FIRST_LOGICAL = _Op.LT
_NAMES = [operation.name for operation in _Op]
# Not every version of CasADi has all of them.
_FROM_CASADI = {
    getattr(casadi, f"OP_{name}"): _Op[name] for name in _NAMES if hasattr(casadi, f"OP_{name}")
}


class _Interval(NamedTuple):
    low: float
    high: float


class _Case(NamedTuple):
    """Assumes one outcome of a comparison, which also narrows the two values that it compares."""

    comparison: int  # its instruction
    outcome: bool
    lesser: int  # the instruction of the operand that is the lesser in this case
    ceiling: float  # for that operand
    greater: int  # the instruction of the other operand
    floor: float  # for that one


_ZERO = _Interval(0.0, 0.0)
_ONE = _Interval(1.0, 1.0)
_UNBOUNDED = _Interval(-math.inf, math.inf)
_UNDEFINED = _Interval(math.nan, math.nan)
_NO_CASE = _Case(
    comparison=_NONE, outcome=False, lesser=_NONE, ceiling=0.0, greater=_NONE, floor=0.0
)


def record(function: Any, name: str = "h") -> Tape:
    """Return the tape of a CasADi function.

    Args:
        function: an SX function of one dense vector, with one dense result.
        name: what an error message is to call it.

    Raises:
        ValueError: if it uses an operation that cannot be bounded.
    """
    count = function.n_instructions()
    instructions = np.zeros((count, 3), dtype=np.int64)
    constants = np.zeros(count)
    writers: dict[int, int] = {}  # the instruction that last wrote each of CasADi's work entries
    for index in range(count):
        operation = _checked_operation(function.instruction_id(index), name)
        sources = function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        instructions[index, _OPERATION] = operation
        if operation == _Op.OUTPUT:
            instructions[index, _FIRST] = writers[sources[0]]
            instructions[index, _SECOND] = target
            continue
        if operation == _Op.CONST:
            constants[index] = function.instruction_constant(index)
        elif operation == _Op.INPUT:
            instructions[index, _SECOND] = sources[-1]
        else:
            instructions[index, _FIRST] = writers[sources[0]]
            instructions[index, _SECOND] = writers[sources[-1]]
        writers[target] = index
    return instructions, constants


def _checked_operation(casadi_code: int, name: str) -> _Op:
    if casadi_code in _FROM_CASADI:
        return _FROM_CASADI[casadi_code]
    if casadi_code == getattr(casadi, "OP_CALL", None):
        raise ValueError(f"{name} {NOT_A_FORMULA}")
    labels = (label for label in dir(casadi) if label.startswith("OP_"))
    used = next(label for label in labels if getattr(casadi, label) == casadi_code)
    raise ValueError(f"{name} uses CasADi's {used}, which cannot be bounded between two samples")


@compiled
def enclose(tape: Tape, box: Array, registers: Array, result: Array) -> None:
    """Bound a function's outputs over a box of its inputs.

    If the box holds both outcomes of a comparison, the first such comparison is split into its two
    cases, and each is bounded apart. So a root that `if_else` keeps from negative numbers is seen
    to be defined.

    Args:
        tape: the function's I instructions, from `record`.
        box: (2, n) the low and high ends of the inputs.
        registers: (I, 2) scratch space, or a longer array.
        result: (2, outputs) receives the low and high bounds.
    """
    instructions, _ = tape
    _run(tape, box, _NO_CASE, registers, result)
    for index in range(len(instructions)):
        operation = instructions[index, _OPERATION]
        is_comparison = operation in (_Op.LT, _Op.LE)
        if is_comparison and registers[index, 0] < registers[index, 1]:
            left = instructions[index, _FIRST]
            right = instructions[index, _SECOND]
            if_false = _Case(
                comparison=index,
                outcome=False,
                lesser=right,
                ceiling=registers[left, 1],
                greater=left,
                floor=registers[right, 0],
            )
            if_true = _Case(
                comparison=index,
                outcome=True,
                lesser=left,
                ceiling=registers[right, 1],
                greater=right,
                floor=registers[left, 0],
            )
            _run(tape, box, if_false, registers, result)
            _run(tape, box, if_true, registers, result)
            break


@compiled
def _run(tape: Tape, box: Array, case: _Case, registers: Array, result: Array) -> None:
    """Run the tape under the assumption `case`, and leave each instruction's bounds in a register.

    A case with a true outcome must run after the false one, because it widens that one's `result`.
    """
    instructions, constants = tape
    for index in range(len(instructions)):
        operation = instructions[index, _OPERATION]
        first = instructions[index, _FIRST]
        second = instructions[index, _SECOND]
        a = _Interval(registers[first, 0], registers[first, 1])
        if operation == _Op.OUTPUT:
            if case.outcome:
                a = _hull(a, _Interval(result[0, second], result[1, second]))
            result[0, second] = a.low
            result[1, second] = a.high
            continue
        if operation == _Op.CONST:
            low = high = constants[index]
        elif operation == _Op.INPUT:
            low, high = box[0, second], box[1, second]
        elif index == case.comparison:
            low = high = 1.0 if case.outcome else 0.0
        else:
            b = _Interval(registers[second, 0], registers[second, 1])
            low, high = _apply(operation, a, b)
        if math.isnan(low) or math.isnan(high):
            low, high = _UNDEFINED
        elif index == case.lesser:
            high = min(high, case.ceiling)
        elif index == case.greater:
            low = max(low, case.floor)
        registers[index, 0] = low
        registers[index, 1] = high


@helper  # as a call of its own, it would nearly double the time that `_run` takes
def _apply(operation: int, a: _Interval, b: _Interval) -> _Interval:
    """Bound one operation. If it has one operand, `b` is the same as `a`."""
    # A branch that is not taken may be undefined, and so may a condition that decides nothing.
    if operation == _Op.IF_ELSE_ZERO and _is_zero(a):
        return _ZERO
    if operation == _Op.AND and (_is_zero(a) or _is_zero(b)):
        return _ZERO
    if operation == _Op.OR and (a.low > 0 or b.low > 0):
        return _ONE
    if math.isnan(a.low) or math.isnan(b.low):
        return _UNDEFINED
    if operation == _Op.IF_ELSE_ZERO:
        return b if a.low > 0 or a.high < 0 else _hull(_ZERO, b)
    if operation < _FIRST_UNARY:
        return _increasing(operation, a)
    if operation < _FIRST_BINARY:
        return _unary(operation, a)
    if operation < _FIRST_LOGICAL:
        return _binary(operation, a, b)
    return _logical(operation, a, b)


@compiled
def _increasing(operation: int, a: _Interval) -> _Interval:
    if operation in (_Op.SQRT, _Op.LOG) and a.low < 0:
        return _UNDEFINED
    if operation == _Op.LOG1P and a.low < -1:
        return _UNDEFINED
    if operation == _Op.ACOSH and a.low < 1:
        return _UNDEFINED
    if operation in (_Op.ASIN, _Op.ATANH) and (a.low < -1 or a.high > 1):
        return _UNDEFINED
    return _Interval(_increasing_at(operation, a.low), _increasing_at(operation, a.high))


@compiled
def _increasing_at(operation: int, x: float) -> float:
    if operation == _Op.SQRT:
        return np.sqrt(x)
    if operation == _Op.EXP:
        return np.exp(x)
    if operation == _Op.TANH:
        return math.tanh(x)
    if operation == _Op.ATAN:
        return math.atan(x)
    if operation == _Op.SINH:
        return np.sinh(x)
    if operation == _Op.ASINH:
        return math.asinh(x)
    if operation == _Op.ERF:
        return math.erf(x)
    if operation == _Op.EXPM1:
        return np.expm1(x)
    if operation == _Op.FLOOR:
        return np.floor(x)
    if operation == _Op.CEIL:
        return np.ceil(x)
    if operation == _Op.SIGN:
        return np.sign(x)
    if operation == _Op.LOG:
        return np.log(x)
    if operation == _Op.LOG1P:
        return np.log1p(x)
    if operation == _Op.ACOSH:
        return np.arccosh(x)
    if operation == _Op.ASIN:
        return math.asin(x)
    if operation == _Op.ATANH:
        return np.arctanh(x)
    return x  # ASSIGN


@compiled
def _unary(operation: int, a: _Interval) -> _Interval:
    size = _magnitude(a)
    if operation == _Op.SQ:
        return _Interval(size.low * size.low, size.high * size.high)
    if operation == _Op.NEG:
        return _Interval(-a.high, -a.low)
    if operation == _Op.TWICE:
        return _Interval(2 * a.low, 2 * a.high)
    if operation == _Op.FABS:
        return size
    if operation == _Op.COSH:
        return _Interval(np.cosh(size.low), np.cosh(size.high))
    if operation == _Op.INV:
        return _inverse(a)
    if operation == _Op.NOT:
        return _truth(size.high == 0, size.low == 0)
    if operation == _Op.ACOS:
        arcsine = _increasing(_Op.ASIN.value, a)
        return _Interval(math.pi / 2 - arcsine.high, math.pi / 2 - arcsine.low)

    # The rest are periodic.
    if size.high == math.inf:
        return _UNDEFINED
    if operation == _Op.TAN:
        has_pole = _contains_periodic(a, math.pi / 2, math.pi)
        return _UNBOUNDED if has_pole else _Interval(np.tan(a.low), np.tan(a.high))
    if operation == _Op.SIN:
        peak = math.pi / 2
        ends = (np.sin(a.low), np.sin(a.high))
    else:  # COS
        peak = 0.0
        ends = (np.cos(a.low), np.cos(a.high))
    low = -1.0 if _contains_periodic(a, peak + math.pi, 2 * math.pi) else min(ends)
    high = 1.0 if _contains_periodic(a, peak, 2 * math.pi) else max(ends)
    return _Interval(low, high)


@compiled
def _binary(operation: int, a: _Interval, b: _Interval) -> _Interval:
    if operation == _Op.ADD:
        return _sum(a, b)
    if operation == _Op.SUB:
        return _sum(a, _Interval(-b.high, -b.low))
    if operation == _Op.MUL:
        return _product(a, b)
    if operation == _Op.DIV:
        return _product(a, _inverse(b))
    if operation == _Op.FMIN:
        return _Interval(min(a.low, b.low), min(a.high, b.high))
    if operation == _Op.FMAX:
        return _Interval(max(a.low, b.low), max(a.high, b.high))
    if operation in (_Op.POW, _Op.CONSTPOW):
        return _power(a, b)
    if operation == _Op.ATAN2:
        return _angle(a, b)
    size = _magnitude(a)
    if operation == _Op.HYPOT:
        b_size = _magnitude(b)
        return _Interval(math.hypot(size.low, b_size.low), math.hypot(size.high, b_size.high))
    if operation == _Op.COPYSIGN:
        low = -size.high if b.low <= 0 else size.low
        high = size.high if b.high >= 0 else -size.low
        return _Interval(low, high)
    return _remainder(operation, a, b)


@compiled
def _logical(operation: int, a: _Interval, b: _Interval) -> _Interval:
    if operation == _Op.LT:
        return _truth(a.high < b.low, a.low < b.high)
    if operation == _Op.LE:
        return _truth(a.high <= b.low, a.low <= b.high)
    if operation in (_Op.EQ, _Op.NE):
        always_equal = a.low == a.high == b.low == b.high
        ever_equal = a.low <= b.high and b.low <= a.high
        if operation == _Op.EQ:
            return _truth(always_equal, ever_equal)
        return _truth(not ever_equal, not always_equal)
    a_size = _magnitude(a)
    b_size = _magnitude(b)
    if operation == _Op.AND:
        return _truth(a_size.low > 0 and b_size.low > 0, a_size.high > 0 and b_size.high > 0)
    return _truth(a_size.low > 0 or b_size.low > 0, a_size.high > 0 or b_size.high > 0)  # OR


@compiled
def _sum(a: _Interval, b: _Interval) -> _Interval:
    if math.isnan(a.low + b.high) or math.isnan(a.high + b.low):  # infinity less infinity
        return _UNDEFINED
    return _Interval(a.low + b.low, a.high + b.high)


@compiled
def _product(a: _Interval, b: _Interval) -> _Interval:
    a_size = _magnitude(a)
    b_size = _magnitude(b)
    if math.isnan(a_size.low * b_size.high) or math.isnan(b_size.low * a_size.high):
        return _UNDEFINED  # zero times infinity
    corners = (a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    return _Interval(min(corners), max(corners))


@compiled
def _inverse(a: _Interval) -> _Interval:
    return _Interval(1 / a.high, 1 / a.low) if a.low > 0 or a.high < 0 else _UNBOUNDED


@compiled
def _power(base: _Interval, exponent: _Interval) -> _Interval:
    if exponent.low == exponent.high == np.floor(exponent.low):  # one whole number
        is_odd = exponent.low % 2 != 0
        low, high = base if is_odd else _magnitude(base)
        power = _Interval(low ** abs(exponent.low), high ** abs(exponent.low))
        return power if exponent.low >= 0 else _inverse(power)
    if base.low < 0:
        return _UNDEFINED
    # Adding zero turns -0.0, whose negative powers may be minus infinity, into 0.0.
    low, high = base.low + 0.0, base.high + 0.0
    corners = (low**exponent.low, low**exponent.high, high**exponent.low, high**exponent.high)
    return _Interval(min(corners), max(corners))


@compiled
def _angle(y: _Interval, x: _Interval) -> _Interval:
    """Bound `atan2(y, x)`."""
    if y.low <= 0 <= y.high and x.low <= 0:  # the box touches the branch cut
        return _Interval(-math.pi, math.pi)
    corners = (
        math.atan2(y.low, x.low),
        math.atan2(y.low, x.high),
        math.atan2(y.high, x.low),
        math.atan2(y.high, x.high),
    )
    return _Interval(min(corners), max(corners))


@compiled
def _remainder(operation: int, a: _Interval, b: _Interval) -> _Interval:
    """Bound `a - k b`, where k is `a / b` truncated for FMOD, and rounded for REMAINDER."""
    b_size = _magnitude(b)
    if b_size.low == 0 or _magnitude(a).high == math.inf:
        return _UNDEFINED
    quotient = _product(a, _inverse(b))
    if operation == _Op.FMOD:
        k = _Interval(np.trunc(quotient.low), np.trunc(quotient.high))
    else:
        k = _Interval(np.rint(quotient.low), np.rint(quotient.high))
    if k.low == k.high:  # it does not jump within the box
        taken = _product(k, b)
        return _Interval(a.low - taken.high, a.high - taken.low)
    if operation == _Op.REMAINDER:
        return _Interval(-b_size.high / 2, b_size.high / 2)
    return _Interval(-b_size.high if a.low < 0 else 0.0, b_size.high if a.high > 0 else 0.0)


@compiled
def _magnitude(a: _Interval) -> _Interval:
    return _Interval(max(a.low, -a.high, 0.0), max(-a.low, a.high))


@compiled
def _hull(a: _Interval, b: _Interval) -> _Interval:
    """Return the least interval that holds both."""
    if math.isnan(a.low) or math.isnan(b.low):
        return _UNDEFINED
    return _Interval(min(a.low, b.low), max(a.high, b.high))


@compiled
def _truth(everywhere: bool, anywhere: bool) -> _Interval:
    """Bound a condition's value, 0 or 1, from whether it holds in all of the box and in any."""
    return _Interval(1.0 if everywhere else 0.0, 1.0 if anywhere else 0.0)


@compiled
def _is_zero(a: _Interval) -> bool:
    return a.low == 0 and a.high == 0


@compiled
def _contains_periodic(a: _Interval, point: float, period: float) -> bool:
    """Return whether `a` holds `point` plus some whole number of periods."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)
