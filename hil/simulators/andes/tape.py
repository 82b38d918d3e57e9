"""Equations as a list of operations on numbered registers, and the trapezoidal rule on them, compiled.

The first registers hold the variables, the next the parameters that a run changes, and the rest constants and results.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numba import njit

from edge.site.fleet import Floats

F = TypeVar("F")

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, SINE, COSINE, LESS = range(8)
TOLERANCE = 1e-7  # of Newton's last correction
MAX_ITERATIONS = 6  # with one Jacobian

_compiled: Callable[[F], F] = njit(cache=True, error_model="numpy")


class Tape:
    def __init__(self, inputs: int) -> None:
        self.inputs = [Term(self, k) for k in range(inputs)]
        self.registers = [0.0] * inputs
        self.operations: list[tuple[int, int, int, int]] = []
        self._known: dict[Any, int] = {}

    def register(self, value: "Term | float") -> int:
        return value.register if isinstance(value, Term) else self._place(float(value), float(value))

    def record(self, code: int, a: "Term | float", b: "Term | float") -> "Term | float":
        """Many parameters are 0 or 1, so leaving out what they make idle halves the tape."""
        for constant, other in ((b, a), (a, b)):
            if not isinstance(constant, Term):
                if code == MULTIPLY and constant == 0:
                    return 0.0
                if (code, constant) in ((MULTIPLY, 1), (ADD, 0)):
                    return other
        key = (code, self.register(a), self.register(b))
        if key not in self._known:
            self.operations.append((*key, self._place(key, 0.0)))
        return Term(self, self._known[key])

    def _place(self, key: Any, value: float) -> int:
        if key not in self._known:
            self._known[key] = len(self.registers)
            self.registers.append(value)
        return self._known[key]


def _both_ways(code: int) -> tuple[Any, Any]:
    return lambda term, x: term.tape.record(code, term, x), lambda term, x: term.tape.record(code, x, term)


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    """Stands in for a number, and writes what is done with it on its tape. numpy calls `sin` and `cos`."""

    tape: Tape
    register: int

    __add__, __radd__ = _both_ways(ADD)
    __sub__, __rsub__ = _both_ways(SUBTRACT)
    __mul__, __rmul__ = _both_ways(MULTIPLY)
    __truediv__, __rtruediv__ = _both_ways(DIVIDE)
    __lt__, __gt__ = _both_ways(LESS)

    def __pow__(self, power: float) -> "Term | float":
        return self.tape.record(MULTIPLY, self, self) if power == 2 else self.tape.record(POWER, self, power)

    def __neg__(self) -> "Term | float":
        return self.tape.record(SUBTRACT, 0.0, self)

    def sin(self) -> "Term | float":
        return self.tape.record(SINE, self, self)

    def cos(self) -> "Term | float":
        return self.tape.record(COSINE, self, self)


@dataclass(frozen=True, slots=True)
class Equations:
    """T dx/dt = f(x, y) and 0 = g(x, y), with each x kept from `low` to `high`."""

    operations: Any
    registers: Floats  # at the start
    results: Any  # the registers of f, then of g
    lag_s: Floats  # T
    low: Floats
    high: Floats


class Trapezoid:
    """Newton's method, which keeps its Jacobian for as long as it converges."""

    def __init__(self, equations: Equations, step_s: float) -> None:
        self._equations, size = equations, len(equations.results)
        self._registers = equations.registers.copy()
        self.variables = self._registers[:size]
        # A state without a lag is algebraic, and has a gain of 0.
        self._gain = np.divide(step_s / 2, equations.lag_s, np.zeros_like(equations.lag_s), where=equations.lag_s > 0)
        _evaluate(equations.operations, self._registers)
        self._trend = np.zeros(size)
        self._inverse: Any = np.zeros((0, 0))

    def step(self, change: Floats) -> None:
        """`change` is added to the variables and the parameters first."""
        e, z = self._equations, self.variables
        self._registers[: len(change)] += change
        before = z.copy()
        rates = self._registers[e.results[: len(self._gain)]]  # as the last step left them
        known = before[: len(rates)] + self._gain * rates
        problem = (e.operations, self._registers, e.results, self._gain, known, e.low, e.high)
        z += self._trend
        if not (self._inverse.size and _solve(problem, self._inverse, MAX_ITERATIONS)):
            z[:] = before
            for _ in range(2 * MAX_ITERATIONS):
                self._inverse = np.linalg.inv(_jacobian(problem))
                if _solve(problem, self._inverse, 3):
                    break
            else:
                raise ArithmeticError("Newton's method did not converge, as when the voltage collapses")
        self._trend = z - before


@_compiled
def _evaluate(operations: Any, r: Floats) -> None:
    for k in range(len(operations)):
        code, a, b = operations[k, 0], r[operations[k, 1]], r[operations[k, 2]]
        if code == MULTIPLY:
            value = a * b
        elif code == ADD:
            value = a + b
        elif code == SUBTRACT:
            value = a - b
        elif code == SINE:
            value = math.sin(a)
        elif code == COSINE:
            value = math.cos(a)
        elif code == DIVIDE:
            value = a / b
        elif code == POWER:
            value = a**b
        else:
            value = 1.0 if a < b else 0.0
        r[operations[k, 3]] = value


@_compiled
def _mismatch(problem: Any) -> Floats:
    operations, r, results, gain, known, low, high = problem
    _evaluate(operations, r)
    mismatch = np.empty(len(results))
    for k in range(len(results)):
        mismatch[k] = r[results[k]]
        if k < len(gain) and gain[k] > 0:
            mismatch[k] = r[k] - min(max(known[k] + gain[k] * mismatch[k], low[k]), high[k])
    return mismatch


@_compiled
def _solve(problem: Any, inverse: Floats, iterations: int) -> bool:
    for _ in range(iterations):
        correction, done = inverse @ _mismatch(problem), True
        for k in range(len(correction)):
            problem[1][k] -= correction[k]
            done &= abs(correction[k]) < TOLERANCE
        if done:
            return True
    return False


@_compiled
def _jacobian(problem: Any) -> Floats:
    r, here, nudge = problem[1], _mismatch(problem), 1e-7
    jacobian = np.empty((len(here), len(here)))
    for k in range(len(here)):
        value = r[k]
        r[k] += nudge
        there = _mismatch(problem)
        for row in range(len(here)):
            jacobian[row, k] = (there[row] - here[row]) / nudge
        r[k] = value
    return jacobian
