"""Bounds on a CasADi expression over a box of states, by interval arithmetic.

Sampling a condition along a step can miss a thin forbidden set; its lower bound cannot. CasADi
has no intervals, so its list of instructions is run here on pairs (low, high). A box that is a
point gives the plain value. NaN means that the expression is undefined all over the box.
"""

import math
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

# For each instruction, its operation, its result's register and two operands; and its constant.
Tape = tuple[np.ndarray, Array]
Pair = tuple[float, float]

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
NOT_A_FORMULA = "h must be a plain formula, with no lookup table or callback"
_ANYTHING = (-math.inf, math.inf)


def record(function: Any) -> Tape:
    """The tape of an SX function of one dense vector that has one dense result."""
    steps = np.zeros((function.n_instructions(), 4), dtype=np.int64)
    constants = np.zeros(len(steps))
    for index in range(len(steps)):
        if (code := _CODES.get(operation := function.instruction_id(index))) is None:
            if operation == getattr(casadi, "OP_CALL", None):
                raise ValueError(NOT_A_FORMULA)
            name = next(
                n for n in dir(casadi) if n[:3] == "OP_" and getattr(casadi, n) == operation
            )
            raise ValueError(f"h uses CasADi's {name}, which cannot be bounded between two samples")
        operands, results = function.instruction_input(index), function.instruction_output(index)
        # An input's and an output's place in its vector comes last.
        first, second = (operands[0], operands[-1]) if operands else (0, 0)
        steps[index] = code, results[-1], first, second
        if code == _CONST:
            constants[index] = function.instruction_constant(index)
    return steps, constants


@compiled
def enclose(tape: Tape, box: Array, registers: Array, result: Array) -> None:
    """Write the bounds `result` (2, outputs) over `box` (2, n). `registers` is scratch."""
    steps, constants = tape
    for index in range(len(steps)):
        code, target, first, second = (
            steps[index, 0],
            steps[index, 1],
            steps[index, 2],
            steps[index, 3],
        )
        if code == _CONST:
            low = high = constants[index]
        elif code == _INPUT:
            low, high = box[0, second], box[1, second]
        else:
            a = registers[first, 0], registers[first, 1]
            b = registers[second, 0], registers[second, 1]
            if code == _OUTPUT:
                result[0, target], result[1, target] = a
                continue
            low, high = _apply(code, a, b)
        registers[target, 0], registers[target, 1] = low, high


@compiled
def _apply(code: int, a: Pair, b: Pair) -> Pair:
    if code == _IF_ELSE_ZERO:  # the branch that is not taken may be undefined
        if a[0] == 0 == a[1]:
            return 0.0, 0.0
        return b if a[0] > 0 or a[1] < 0 or math.isnan(b[0]) else (min(b[0], 0.0), max(b[1], 0.0))
    if math.isnan(a[0]) or math.isnan(b[0]) or math.isnan(a[1]) or math.isnan(b[1]):
        return math.nan, math.nan
    if code < _NEG:
        return _rising(code, a)
    if code < _ADD:
        return _unary(code, a)
    return _binary(code, a, b) if code < _LT else _logical(code, a, b)


@compiled
def _rising(code: int, a: Pair) -> Pair:
    """Each is taken on the part of `a` where it is defined."""
    low, high = a
    if code >= _SQRT:
        least = 0.0 if code <= _LOG else 1.0 if code == _ACOSH else -1.0
        most = 1.0 if code >= _ASIN else math.inf
        if high < least or low > most:
            return math.nan, math.nan
        low, high = max(low, least), min(high, most)
    return _rising_at(code, low), _rising_at(code, high)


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
        return (a[0] + b[0], a[1] + b[1]) if code == _ADD else (a[0] - b[1], a[1] - b[0])
    if code <= _DIV:
        return _product(a, b if code == _MUL else _inverse(b))
    if code == _FMIN:
        return min(a[0], b[0]), min(a[1], b[1])
    if code == _FMAX:
        return max(a[0], b[0]), max(a[1], b[1])
    if code <= _CONSTPOW:
        return _power(a, b)
    if code == _ATAN2:
        if a[0] < 0 <= a[1] and b[0] <= 0:  # across the cut
            return -math.pi, math.pi
        angles = (
            math.atan2(a[0] + 0.0, b[0]), math.atan2(a[0] + 0.0, b[1]),
            math.atan2(a[1] + 0.0, b[0]), math.atan2(a[1] + 0.0, b[1]),
        )  # fmt: skip
        return min(angles), max(angles)
    (small, large), (least, most) = _magnitude(a), _magnitude(b)
    if code == _HYPOT:
        return math.hypot(small, least), math.hypot(large, most)
    if code == _COPYSIGN:
        return (-large if b[0] < 0 else small), (large if b[1] >= 0 else -small)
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
    if a[0] < 0 and np.floor(b[1]) >= b[0]:  # a negative number has whole powers
        return _ANYTHING
    return _rising(_EXP, _product(_rising(_LOG, a), b)) if a[1] >= 0 else (math.nan, math.nan)


@compiled
def _magnitude(a: Pair) -> Pair:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


@compiled
def _inverse(a: Pair) -> Pair:
    if a[0] > 0 or a[1] < 0:
        return 1 / a[1], 1 / a[0]
    return (1 / (a[1] + 0.0), math.inf) if a[0] == 0 else _ANYTHING


@compiled
def _product(a: Pair, b: Pair) -> Pair:
    corners = (_times(a[0], b[0]), _times(a[0], b[1]), _times(a[1], b[0]), _times(a[1], b[1]))
    return min(corners), max(corners)


@compiled
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y  # an infinite end is a limit, not a value


@compiled
def _holds(a: Pair, point: float, period: float) -> bool:
    """Whether `a` holds `point` plus a whole number of periods."""
    return np.floor((a[1] - point) / period) >= np.ceil((a[0] - point) / period)
