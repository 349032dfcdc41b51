"""The effect of rounding on an exported controller, and the test that its target can run."""

import math

import numpy as np

from ...loop.response import Response
from ...numerics.extended import Extended
from ...numerics.matrices import TINY, Array, Matrices, power_of_two, spectral_radius
from ..operation import Operation
from ..runner import Runner
from .c_rows import Rows
from .c_source import Dialect, Lines, block

# The test takes so many steps more than there are states, so that every state is reached.
_MORE_STEPS = 24
# It looks at so many of them, which keeps its table small.
_LOOKS = 12
# It is cut short where an unstable controller would have grown so many times.
_GROWTH = 30.0
# It allows this share of the controls' swing, for sums that a compiler orders otherwise.
_TOLERANCE = {np.float32: 5e-4, np.float64: 1e-9}
# The tolerance is at least so many times what rounding was seen to do.
_SLACK = 5
# Rounding is judged at so many frequencies, which is twenty or more in a decade.
_FREQUENCIES = 200
# Where the gain is below this share of its median, a change is measured against that.
_NOTCH = 0.01


def change_by_rounding(rows: Rows, precision: type[np.floating]) -> float:
    """Return the largest relative change that rounding makes in the frequency response."""
    n = len(rows.states)
    exact, rounded = (
        Response(Extended.of(rows.system(one)), n, False) for one in (np.float64, precision)
    )
    speeds, poles = np.abs(exact.poles), 1 + exact.poles[exact.poles.imag > 0]
    slowest = max(speeds[speeds > 1e-13].min(initial=1.0) / 10, 1e-10)
    beside = np.angle(poles) + np.maximum(np.abs(1 - np.abs(poles)), 1e-6)
    grid = np.append(np.geomspace(slowest, 3.1, _FREQUENCIES), beside[:_FREQUENCIES])
    values = exact(grid)[0]
    sizes, changes = (np.linalg.norm(one, axis=2) for one in (values, rounded(grid)[0] - values))
    return float((changes / np.maximum(sizes, _NOTCH * np.median(sizes, axis=0) + TINY)).max())


class SelfTest:
    """Pseudo-random signals that move each control by about its `swing`, with the results.

    It starts from rest, and halfway takes over from a manual control.
    """

    def __init__(
        self,
        dialect: Dialect,
        matrices: Matrices,
        operation: Operation,
        point: tuple[Array, Array],
        limits: tuple[Array, Array],
    ) -> None:
        self._c, self._point, self._has_setpoint = dialect, point, not operation.acts_on_error
        (A, B, C, D), (y0, u0) = matrices, point
        self._runner = Runner(matrices, operation, point, limits)
        growth = math.log(max(spectral_radius(A) if len(A) else 0.0, 1.0)) + TINY
        self._half = max(int(min(len(A) + _MORE_STEPS, math.log(_GROWTH) / growth)), 2)
        self._stride = math.ceil(2 * self._half / _LOOKS)
        power, reached = D**2 + operation.setpoint_D**2, B
        for _ in range(self._half):
            power, reached = power + (C @ reached) ** 2, A @ reached
        gains, span = np.sqrt(power), limits[1] - limits[0]
        unlimited = np.maximum(np.maximum(np.abs(u0), gains @ np.abs(y0) / 16), 1.0)
        self._swing = np.where((span > 0) & (span < math.inf), span, unlimited)
        felt = (gains / self._swing[:, None]).max(axis=0)
        self._sizes = power_of_two(np.divide(0.5, felt, np.ones_like(felt), where=felt > 0))
        self._manual = np.clip(u0 + self._swing / 8, *limits).astype(dialect.precision)
        #: The share of its swing by which the signals' last digit moves a control.
        eps = float(np.finfo(dialect.precision).eps)
        self.coarseness = float(((gains @ np.abs(y0) + np.abs(u0)) * eps / self._swing).max())

    def _expected(self) -> Array:
        real, seed, controls = self._c.precision, 1, []
        y0, sizes = self._point[0].astype(real), self._sizes.astype(real)
        self._runner.reset()
        for step in range(2 * self._half):
            draws = []
            for _ in range(2 * len(y0)):
                seed = (25173 * seed + 13849) & 0xFFFF
                draws.append((seed >> 8) / 128 - 1)
            y, setpoint = y0 + sizes * np.array(draws, dtype=real).reshape(-1, 2).T
            if step == self._half:
                self._runner.reset(self._manual)
            controls.append(self._runner.step(y, setpoint if self._has_setpoint else None))
        return np.array(controls)[self._stride - 1 :: self._stride]

    def lines(self, rounding: float) -> Lines:
        """Return the test's C code, where `rounding` may change the controls by that share."""
        c, expected, p, m = self._c, self._expected(), len(self._sizes), len(self._swing)
        share = max(_TOLERANCE[c.precision], _SLACK * rounding)
        tolerances = share * np.maximum(self._swing, np.abs(expected - self._point[1]).max(axis=0))

        def listed(values: Array) -> str:
            return "{" + ", ".join(map(c.number, values)) + "}"

        draw = [
            "seed = (25173u * seed + 13849u) & 0xffffu;",
            f"(i % 2 ? setpoint : y)[i / 2] = rest[i / 2] + size[i / 2] * (({c.real})(seed >> 8) "
            f"/ {c.number(128)} - {c.number(1)});",
        ]
        look = [
            f"const {c.real} off = u[i] - expected[step / {self._stride}][i];",
            "if (!(off <= tolerance[i] && -off <= tolerance[i])) return step + 1;",
        ]
        each_step = [
            *block(f"for (int i = 0; i < {2 * p}; ++i)", draw),
            f"if (step == {self._half}) {c.prefix}_reset_to(&state, manual);",
            f"if ({c.prefix}_step(&state, y, {'setpoint' if self._has_setpoint else '0'}, u)) "
            "return step + 1;",
            f"if ((step + 1) % {self._stride}) continue;",
            *block(f"for (int i = 0; i < {m}; ++i)", look),
        ]
        yield "/* 0 if this target gives the numbers that Python gave. Or else the step. */"
        yield from block(
            f"static inline int {c.prefix}_self_test(void)",
            [
                f"static const {c.real} expected[{len(expected)}][{m}] = {{",
                *(f"    {listed(row)}," for row in expected),
                "};",
                f"static const {c.real} tolerance[] = {listed(tolerances)};",
                f"static const {c.real} manual[] = {listed(self._manual)};",
                f"static const {c.real} rest[] = {listed(self._point[0])};",
                f"static const {c.real} size[] = {listed(self._sizes)};",
                f"{c.real} y[{p}], setpoint[{p}], u[{m}];",
                "unsigned seed = 1;",
                f"{c.prefix}_t state;",
                f"{c.prefix}_reset(&state);",
                *block(f"for (int step = 0; step < {2 * self._half}; ++step)", each_step),
                "/* All ones is a NaN, which must be refused. */",
                "for (unsigned i = 0; i < sizeof *y; ++i) ((volatile unsigned char *)y)[i] = 255;",
                f"return {c.prefix}_step(&state, y, 0, u) ? 0 : {2 * self._half + 1};",
            ],
        )
