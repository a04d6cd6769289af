"""Bounds on a CasADi expression over a box of states, by interval arithmetic.

Sampling a condition along a step can miss a thin forbidden set; its lower bound cannot. CasADi
has no intervals, so its list of instructions is run here on pairs (low, high). A box that is a
point gives the plain value. NaN means that the expression may be undefined somewhere in the box.
A zero may have either sign.
"""

import math
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

# For each instruction, its operation and the two instructions that it reads; and its constant.
# For an input or an output, the second is its place in the vector.
Tape = tuple[np.ndarray, Array]
Pair = tuple[float, float]
# A comparison and its outcome; its lesser operand with a ceiling, and its greater with a floor.
Case = tuple[int, int, tuple[int, float, int, float]]

_RISING = (
    "EXP TANH ATAN SINH ASINH ERF EXPM1 FLOOR CEIL SIGN ASSIGN SQRT LOG LOG1P ACOSH ASIN ATANH"
)
_UNARY = "NEG SQ FABS INV SIN COS TAN ACOS COSH NOT TWICE"
_BINARY = "ADD SUB MUL DIV FMIN FMAX POW CONSTPOW HYPOT ATAN2 COPYSIGN FMOD REMAINDER"
_LOGICAL = "LT LE EQ NE AND OR IF_ELSE_ZERO"
_NAMES = f"CONST INPUT OUTPUT {_RISING} {_UNARY} {_BINARY} {_LOGICAL}".split()
(
    _CONST, _INPUT, _OUTPUT,
    _EXP, _TANH, _ATAN, _SINH, _ASINH, _ERF, _EXPM1, _FLOOR, _CEIL, _SIGN, _ASSIGN,
    _SQRT, _LOG, _LOG1P, _ACOSH, _ASIN, _ATANH,
    _NEG, _SQ, _FABS, _INV, _SIN, _COS, _TAN, _ACOS, _COSH, _NOT, _TWICE,
    _ADD, _SUB, _MUL, _DIV, _FMIN, _FMAX, _POW, _CONSTPOW, _HYPOT, _ATAN2, _COPYSIGN, _FMOD,
    _REMAINDER, _LT, _LE, _EQ, _NE, _AND, _OR, _IF_ELSE_ZERO,
) = range(len(_NAMES))  # fmt: skip
_CODES = {getattr(casadi, f"OP_{name}", name): code for code, name in enumerate(_NAMES)}
NOT_A_FORMULA = "must be a plain formula, with no lookup table or callback"
_ANYTHING, _UNDEFINED = (-math.inf, math.inf), (math.nan, math.nan)
_NO_CASE = -1, 0, (-1, 0.0, -1, 0.0)


def record(function: Any, name: str = "h") -> Tape:
    """The tape of an SX function of one dense vector with one dense result. Errors `name` it."""
    steps = np.zeros((function.n_instructions(), 3), dtype=np.int64)
    constants, writers = np.zeros(len(steps)), dict[int, int]()  # of CasADi's work entries
    for index in range(len(steps)):
        if (code := _CODES.get(operation := function.instruction_id(index))) is None:
            if operation == getattr(casadi, "OP_CALL", None):
                raise ValueError(f"{name} {NOT_A_FORMULA}")
            used = next(
                n for n in dir(casadi) if n[:3] == "OP_" and getattr(casadi, n) == operation
            )
            raise ValueError(
                f"{name} uses CasADi's {used}, which cannot be bounded between two samples"
            )
        operands, place = function.instruction_input(index), function.instruction_output(index)[-1]
        if code == _OUTPUT:
            steps[index] = code, writers[operands[0]], place
            continue
        if code == _CONST:
            steps[index, 0], constants[index] = code, function.instruction_constant(index)
        elif code == _INPUT:
            steps[index] = code, 0, operands[-1]
        else:
            steps[index] = code, writers[operands[0]], writers[operands[-1]]
        writers[place] = index
    return steps, constants


@compiled
def enclose(tape: Tape, box: Array, registers: Array, result: Array) -> None:
    """Write the bounds `result` (2, outputs) over `box` (2, n). `registers` (steps, 2) is scratch.

    Where the box holds both sides of a comparison, each is bounded apart. So a root that
    `if_else` keeps from negative numbers is seen to be defined.
    """
    steps, split = tape[0], -1
    _run(tape, box, _NO_CASE, registers, result)
    for index in range(len(steps) - 1, -1, -1):
        if steps[index, 0] in (_LT, _LE) and registers[index, 0] < registers[index, 1]:
            split = index
    if split >= 0:
        left, right = steps[split, 1], steps[split, 2]
        at_least = right, registers[left, 1], left, registers[right, 0]
        below = left, registers[right, 1], right, registers[left, 0]
        _run(tape, box, (split, 0, at_least), registers, result)
        _run(tape, box, (split, 1, below), registers, result)


@compiled
def _run(tape: Tape, box: Array, case: Case, registers: Array, result: Array) -> None:
    """The true side of a `case` comes second, and adds to the `result` of its false side."""
    (steps, constants), (split, truth, (lesser, most, greater, least)) = tape, case
    for index in range(len(steps)):
        code, first, second = steps[index, 0], steps[index, 1], steps[index, 2]
        a = registers[first, 0], registers[first, 1]
        if code == _OUTPUT:
            if truth:
                a = _hull(a, (result[0, second], result[1, second]))
            result[0, second], result[1, second] = a
            continue
        if code == _CONST:
            low = high = constants[index]
        elif code == _INPUT:
            low, high = box[0, second], box[1, second]
        elif index == split:
            low = high = float(truth)
        else:
            low, high = _apply(code, a, (registers[second, 0], registers[second, 1]))
        if math.isnan(low) or math.isnan(high):
            low, high = _UNDEFINED
        elif index == lesser:
            high = min(high, most)
        elif index == greater:
            low = max(low, least)
        registers[index, 0], registers[index, 1] = low, high


@compiled
def _hull(a: Pair, b: Pair) -> Pair:
    return (
        _UNDEFINED if math.isnan(a[0]) or math.isnan(b[0]) else (min(a[0], b[0]), max(a[1], b[1]))
    )


@compiled
def _apply(code: int, a: Pair, b: Pair) -> Pair:
    # A branch that is not taken may be undefined, and so may a condition that decides nothing.
    if code in (_IF_ELSE_ZERO, _AND) and (
        a[0] == 0 == a[1] or (code == _AND and b[0] == 0 == b[1])
    ):
        return 0.0, 0.0
    if code == _OR and (a[0] > 0 or b[0] > 0):
        return 1.0, 1.0
    if math.isnan(a[0]) or math.isnan(b[0]):
        return _UNDEFINED
    if code == _IF_ELSE_ZERO:
        return b if a[0] > 0 or a[1] < 0 else _hull((0.0, 0.0), b)
    if code < _NEG:
        return _rising(code, a)
    if code < _ADD:
        return _unary(code, a)
    return _binary(code, a, b) if code < _LT else _logical(code, a, b)


@compiled
def _rising(code: int, a: Pair) -> Pair:
    if code >= _SQRT:
        least = 0.0 if code <= _LOG else 1.0 if code == _ACOSH else -1.0
        if a[0] < least or a[1] > (1.0 if code >= _ASIN else math.inf):
            return _UNDEFINED
    return _rising_at(code, a[0]), _rising_at(code, a[1])


@compiled
def _rising_at(code: int, x: float) -> float:
    if code == _SQRT:
        return np.sqrt(x)
    if code <= _ATAN:
        return np.exp(x) if code == _EXP else math.tanh(x) if code == _TANH else math.atan(x)
    if code <= _ERF:
        return np.sinh(x) if code == _SINH else math.asinh(x) if code == _ASINH else math.erf(x)
    if code <= _CEIL:
        return np.expm1(x) if code == _EXPM1 else np.floor(x) if code == _FLOOR else np.ceil(x)
    if code <= _ASSIGN:
        return np.sign(x) if code == _SIGN else x
    if code <= _ACOSH:
        return np.log(x) if code == _LOG else np.log1p(x) if code == _LOG1P else np.arccosh(x)
    return math.asin(x) if code == _ASIN else np.arctanh(x)


@compiled
def _unary(code: int, a: Pair) -> Pair:
    low, high = a
    small, large = _magnitude(a)
    if code == _SQ:
        return small * small, large * large
    if code in (_NEG, _TWICE):
        return (-high, -low) if code == _NEG else (2 * low, 2 * high)
    if code in (_FABS, _COSH):
        return (small, large) if code == _FABS else (np.cosh(small), np.cosh(large))
    if code == _INV:
        return _inverse(a)
    if code == _NOT:
        return _truth(large == 0, small == 0)
    if code == _ACOS:
        rising = _rising(_ASIN, a)
        return math.pi / 2 - rising[1], math.pi / 2 - rising[0]
    if large == math.inf:
        return _UNDEFINED
    if code == _TAN:
        return _ANYTHING if _holds(a, math.pi / 2, math.pi) else (np.tan(low), np.tan(high))
    peak = math.pi / 2 if code == _SIN else 0.0
    ends = (np.sin(low), np.sin(high)) if code == _SIN else (np.cos(low), np.cos(high))
    return (
        -1.0 if _holds(a, peak + math.pi, 2 * math.pi) else min(ends),
        1.0 if _holds(a, peak, 2 * math.pi) else max(ends),
    )


@compiled
def _binary(code: int, a: Pair, b: Pair) -> Pair:
    if code <= _SUB:
        b = b if code == _ADD else (-b[1], -b[0])
        opposed = math.isnan(a[0] + b[1]) or math.isnan(a[1] + b[0])  # infinity less infinity
        return _UNDEFINED if opposed else (a[0] + b[0], a[1] + b[1])
    if code <= _DIV:
        return _product(a, b if code == _MUL else _inverse(b))
    if code == _FMIN:
        return min(a[0], b[0]), min(a[1], b[1])
    if code == _FMAX:
        return max(a[0], b[0]), max(a[1], b[1])
    if code <= _CONSTPOW:
        return _power(a, b)
    if code == _ATAN2:
        if a[0] <= 0 <= a[1] and b[0] <= 0:  # across the cut
            return -math.pi, math.pi
        angles = (
            math.atan2(a[0], b[0]), math.atan2(a[0], b[1]),
            math.atan2(a[1], b[0]), math.atan2(a[1], b[1]),
        )  # fmt: skip
        return min(angles), max(angles)
    (small, large), (least, most) = _magnitude(a), _magnitude(b)
    if code == _HYPOT:
        return math.hypot(small, least), math.hypot(large, most)
    if code == _COPYSIGN:
        return (-large if b[0] <= 0 else small), (large if b[1] >= 0 else -small)
    if least == 0 or large == math.inf:
        return _UNDEFINED
    low, high = _product(a, _inverse(b))
    turns = (np.trunc(low), np.trunc(high)) if code == _FMOD else (np.rint(low), np.rint(high))
    if turns[0] == turns[1]:
        taken = _product(turns, b)
        return a[0] - taken[1], a[1] - taken[0]
    if code == _REMAINDER:
        return -most / 2, most / 2
    return (-most if a[0] < 0 else 0.0), (most if a[1] > 0 else 0.0)


@compiled
def _logical(code: int, a: Pair, b: Pair) -> Pair:
    if code == _LT:
        return _truth(a[1] < b[0], a[0] < b[1])
    if code == _LE:
        return _truth(a[1] <= b[0], a[0] <= b[1])
    if code <= _NE:
        always, ever = a[0] == a[1] == b[0] == b[1], a[0] <= b[1] and b[0] <= a[1]
        return _truth(always, ever) if code == _EQ else _truth(not ever, not always)
    (small, large), (least, most) = _magnitude(a), _magnitude(b)
    if code == _AND:
        return _truth(small > 0 and least > 0, large > 0 and most > 0)
    return _truth(small > 0 or least > 0, large > 0 or most > 0)


@compiled
def _truth(everywhere: bool, anywhere: bool) -> Pair:
    return 1.0 * everywhere, 1.0 * anywhere


@compiled
def _power(a: Pair, b: Pair) -> Pair:
    if b[0] == b[1] == np.floor(b[0]):
        low, high = a if b[0] % 2 else _magnitude(a)
        whole = low ** abs(b[0]), high ** abs(b[0])
        return whole if b[0] >= 0 else _inverse(whole)
    if a[0] < 0:
        return _UNDEFINED
    low, high = a[0] + 0.0, a[1] + 0.0
    corners = low ** b[0], low ** b[1], high ** b[0], high ** b[1]
    return min(corners), max(corners)


@compiled
def _magnitude(a: Pair) -> Pair:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@compiled
def _inverse(a: Pair) -> Pair:
    return (1 / a[1], 1 / a[0]) if a[0] > 0 or a[1] < 0 else _ANYTHING


@compiled
def _product(a: Pair, b: Pair) -> Pair:
    (small, large), (least, most) = _magnitude(a), _magnitude(b)
    if math.isnan(small * most) or math.isnan(least * large):  # zero times infinity
        return _UNDEFINED
    corners = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return min(corners), max(corners)


@compiled
def _holds(a: Pair, point: float, period: float) -> bool:
    """Whether `a` holds `point` plus a whole number of periods."""
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)
