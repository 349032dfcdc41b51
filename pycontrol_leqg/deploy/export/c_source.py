"""The C functions that do what the runner does."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...errors import ProblemError
from ...numerics.matrices import Array, Matrices
from ..back_calculation import BackCalculation
from ..operation import Operation
from ..runner import FADING_STEPS
from .c_rows import Rows, without_rounding

Lines = Iterator[str]

# The header's lines are about as long as our own.
_WIDTH = 96


def indented(lines: Iterable[str]) -> Lines:
    return (f"    {line}" if line else "" for line in lines)


def block(opening: str, lines: Iterable[str]) -> Lines:
    yield from (f"{opening} {{", *indented(lines), "}")


def entries(array: str, count: int) -> list[str]:
    return [f"{array}[{index}]" for index in range(count)]


class Dialect:
    """Numbers and sums of one `precision`. Names that a program sees start with the `prefix`."""

    def __init__(self, prefix: str, precision: type[np.floating]) -> None:
        self.prefix, self.precision = prefix, precision
        self.real = "float" if precision is np.float32 else "double"

    def number(self, value: float) -> str:
        if not math.isfinite(rounded := self.precision(value + 0.0)):
            raise ProblemError(
                f"The controller has the number {value:g}, which a C {self.real} cannot hold. Use "
                'precision="double", or other units.'
            )
        return f"{rounded!s}{'f' * (self.real == 'float')}"

    def assign(self, target: str, weights: Iterable[float], names: Sequence[str]) -> Lines:
        """Yield an assignment of a weighted sum to `target`, which ends with its operator.

        Zeros are left out, and so are factors of one.
        """
        terms = []
        for weight, name in zip(weights, names, strict=True):
            if size := abs(self.precision(weight)):
                factors = [self.number(abs(weight))] * bool(size != 1 or not name) + [name] * bool(
                    name
                )
                terms.append("\0".join(["-" if weight < 0 else "+", "\0*\0".join(factors)]))
        total = " ".join(terms).removeprefix("+\0") or self.number(0)
        total = "-" + total[2:] if total.startswith("-\0") else total
        wrapped = textwrap.wrap(
            f"{target} {total};", _WIDTH - 8, subsequent_indent="    ", break_on_hyphens=False
        )
        return (line.replace("\0", " ") for line in wrapped)


class Source:
    """The C source of a controller, whose `point` is the measured signals and controls at rest."""

    def __init__(
        self,
        dialect: Dialect,
        matrices: Matrices,
        operation: Operation,
        point: tuple[Array, Array],
        limits: tuple[Array, Array],
    ) -> None:
        self._c, self._operation, self._point, self._limits = dialect, operation, point, limits
        self.rows, self._back_calculation = (
            Rows.of(matrices, operation),
            BackCalculation.of(matrices, operation),
        )
        self._n, (self._m, self._p) = len(matrices[0]), matrices[3].shape
        self._holds = bool(operation.integrators and np.isfinite(limits).any())
        states = list(enumerate(self.rows.states))
        self._computed = [index for index, row in states if row.kind != "shift"]
        self._slow = [index for index, row in states if row.kind == "slow"]
        self._signals = entries("x", self._n) + entries("e", self._p) + entries("s", self._p)

    def lines(self) -> Lines:
        for part in (self._state, self._finite, self._resets, self._law, self._start, self._step):
            yield from part()
            yield ""

    def _arrays(self) -> dict[str, tuple[int, str]]:
        filtered = self._p * bool(self._operation.setpoint_pole)
        arrays = {
            "x": (self._n, "the controller's state"),
            "carry": (len(self._slow), "what rounding took from the slow states"),
            "target": (filtered, "the last set point"),
            "behind": (filtered, "the filtered set point, less that"),
            "gap": (self._m, "the manual control, and then what is still to fade of it"),
            "surplus": (self._m * self._holds, "what the first state holds beyond the limits"),
        }
        return {name: one for name, one in arrays.items() if one[0]}

    def _state(self) -> Lines:
        yield "typedef struct {"
        for name, (size, meaning) in self._arrays().items():
            yield f"    {self._c.real} {name}[{size}]; /* {meaning} */"
        yield "    unsigned char started, manual, fading;"
        yield f"}} {self._c.prefix}_t;"

    def _resets(self) -> Lines:
        prefix, real, zero = self._c.prefix, self._c.real, self._c.number(0)
        yield "/* Forget the past. Call it, or reset_to, before the first step. */"
        clearing = [
            f"for (i = 0; i < {size}; ++i) ((volatile {real} *)state->{name})[i] = {zero};"
            for name, (size, _) in self._arrays().items()
        ]
        yield from block(
            f"static inline void {prefix}_reset({prefix}_t *state)",
            [
                "int i;",
                "/* Without volatile, a compiler may turn such loops into library calls. */",
                *clearing,
                "state->started = state->manual = state->fading = 0;",
            ],
        )
        yield ""
        yield "/* The same, but the next step takes over from this control without a bump. */"
        yield from block(
            f"static inline void {prefix}_reset_to({prefix}_t *state, const {real} *control)",
            [
                f"{prefix}_reset(state);",
                *self._unless_finite(entries("control", self._m), "return;"),
                *(f"state->gap[{i}] = control[{i}];" for i in range(self._m)),
                "state->manual = 1;",
            ],
        )

    def _finite(self) -> Lines:
        real, number = self._c.real, self._c.number
        yield "/* By the bits, as -ffast-math lets a compiler drop any other test. In a NaN or an"
        yield "   infinity the exponent is all ones, and so has every bit that is set in 1 or 2. */"
        yield from block(
            f"static inline int {self._c.prefix}_is_finite_(const volatile {real} *value)",
            [
                f"const {real} one = {number(1)}, two = {number(2)};",
                "const volatile unsigned char *bits = (const volatile unsigned char *)value;",
                *block(
                    "for (unsigned i = 0; i < sizeof one; ++i)",
                    [
                        "const int mask = ((const unsigned char *)&one)[i] | "
                        "((const unsigned char *)&two)[i];",
                        "if (mask & ~bits[i]) return 1;",
                    ],
                ),
                "return 0;",
            ],
        )

    def _unless_finite(self, names: Sequence[str], action: str) -> Lines:
        total = self._c.assign(f"const volatile {self._c.real} sum =", [1.0] * len(names), names)
        test = f"if (!{self._c.prefix}_is_finite_(&sum)) {action}"
        yield from ("{", *indented([*total, test]), "}")

    def _law(self) -> Lines:
        real = self._c.real
        yield "/* The controls v, from the state, the measurement e and the set point s. All three"
        yield "   signals are deviations from the operating point. */"
        sums = (
            self._c.assign(f"v[{i}] =", row, self._signals)
            for i, row in enumerate(self.rows.output)
        )
        yield from block(
            f"static inline void {self._c.prefix}_law_(const {real} *x, const {real} *e, const "
            f"{real} *s, {real} *v)",
            ["(void)x, (void)e, (void)s;", *itertools.chain(*sums)],
        )

    def _clip(self, name: str, control: int) -> Lines:
        for side, sign in zip(self._limits, "<>", strict=True):
            if math.isfinite(side[control]):
                limit = self._c.number(side[control])
                yield f"if ({name} {sign} {limit}) {name} = {limit};"

    def _start(self) -> Lines:
        prefix, real = self._c.prefix, self._c.real
        yield "/* The state of a loop at rest. It gives the control that holds the plant there. */"
        yield from block(
            f"static inline void {prefix}_start_({prefix}_t *state, const {real} *e, const {real} "
            f"*s, {real} *held)",
            self._start_body(),
        )

    def _start_body(self) -> Lines:
        c, e, held = self._c, entries("e", self._p), entries("held", self._m)
        if self._n:
            yield f"volatile {c.real} *x = state->x;"
        yield "(void)e, (void)s;"
        for i, (row, rest) in enumerate(
            zip(self._operation.rest_control, self._point[1], strict=True)
        ):
            yield from c.assign(f"held[{i}] =", [rest, *row], ["", *e])
            yield f"if (state->manual) held[{i}] = state->gap[{i}];"
            yield from [f"state->surplus[{i}] = held[{i}];"] * self._holds
            yield from self._clip(held[i], i)
            yield from [f"state->surplus[{i}] -= held[{i}];"] * self._holds
            yield from c.assign(f"held[{i}] -=", [rest], [""]) if rest else ()
        if self._operation.acts_on_error:
            yield "if (!state->manual) return;"
        start, distance = self.rows.start.astype(c.precision), self._p + self._m
        repeats = [
            i >= distance and (start[i] == start[i - distance]).all() for i in range(self._n)
        ]
        for is_copy, run in itertools.groupby(range(self._n), repeats.__getitem__):
            indices = list(run)
            if is_copy:
                yield f"for (int i = {indices[0]}; i <= {indices[-1]}; ++i)"
                yield f"    x[i] = x[i - {distance}];"
            for i in () if is_copy else indices:
                yield from c.assign(f"x[{i}] =", self.rows.start[i], e + held)
        if moves := list(self._taking_over([f"(held[{i}] - v[{i}])" for i in range(self._m)])):
            law = [f"{c.real} v[{self._m}];", f"{c.prefix}_law_(state->x, e, s, v);"]
            yield from block("if (state->manual)", law + moves)
        if self._holds:
            yield "/* Integrators start from the control at rest, which may be beyond a limit. */"
            yield f"{c.real} at_rest[{self._m}];"
            yield f"{c.prefix}_law_(state->x, e, e, at_rest);"
            for i in range(self._m):
                surplus, zero = f"state->surplus[{i}]", c.number(0)
                yield f"at_rest[{i}] -= held[{i}];"
                is_beyond = f"!state->manual && {surplus} * at_rest[{i}] > {zero}"
                yield f"{surplus} = {is_beyond} ? at_rest[{i}] : {zero};"

    def _taking_over(self, changes: Sequence[str]) -> Lines:
        """Yield the code that moves the state so that the controls change for good."""
        takeover = self._back_calculation.takeover
        takeover = without_rounding(takeover, np.abs(takeover).max(axis=0, initial=0.0))
        for i, row in enumerate(takeover):
            if row.any():
                yield from self._c.assign(f"x[{i}] =", [1, *row], [f"x[{i}]", *changes])

    def _shed_surplus(self) -> Lines:
        """Yield the code that sheds the first state's surplus, as far as the limits clip it."""
        zero, body = self._c.number(0), []
        for i in range(self._m):
            surplus, shed = f"state->surplus[{i}]", f"excess[{i}]"
            body += [
                f"{shed} = applied[{i}] - wanted[{i}];",
                f"if ({shed} * {surplus} >= {zero}) {shed} = {zero};",
                f"else if (({shed} + {surplus}) * {surplus} < {zero}) {shed} = -{surplus};",
                f"{surplus} += {shed};",
            ]
        yield "/* Shed the first state's surplus, as far as the limits have clipped it. */"
        yield from block(
            f"if ({self._is_clipped()})", [*body, *self._taking_over(entries("excess", self._m))]
        )

    def _is_clipped(self) -> str:
        return " || ".join(
            f"applied[{i}] < wanted[{i}] || applied[{i}] > wanted[{i}]" for i in range(self._m)
        )

    def _step(self) -> Lines:
        prefix, real = self._c.prefix, self._c.real
        yield "/* One sample. The set point may be NULL, for the operating point. If the result"
        yield "   is not 0, the sample was bad, and neither the state nor u has changed. */"
        yield from block(
            f"static inline int {prefix}_step({prefix}_t *state, const {real} *y, const {real} "
            f"*setpoint, {real} *u)",
            itertools.chain(self._deviations(), self._controls(), self._motion(), self._commit()),
        )

    def _deviations(self) -> Lines:
        c, p, m, pole = self._c, self._p, self._m, self._operation.setpoint_pole
        sizes = {
            "e": p,
            "s": p,
            "r": p,
            "error": p,
            "behind": p * bool(pole),
            "next": len(self._computed),
        }
        sizes |= dict.fromkeys(["held", "v", "wanted", "applied", "excess"], m)
        declared = ", ".join(f"{name}[{size}]" for name, size in sizes.items() if size)
        yield from textwrap.wrap(f"{c.real} {declared};", _WIDTH - 4, subsequent_indent="    ")
        yield f"{c.real} *x = {'state->x' if self._n else 'state->gap'};"
        if pole or self._slow:
            yield f"volatile {c.real} exact; /* -ffast-math cannot regroup a sum across this. */"
        if self._operation.acts_on_error:
            yield "if (setpoint) return 1; /* y is an error, so it has the set point in it. */"
        for j, rest in enumerate(self._point[0]):
            yield f"r[{j}] = setpoint ? setpoint[{j}] : {c.number(rest)};"
            yield from c.assign(f"e[{j}] =", [1, -rest], [f"y[{j}]", ""])
            yield from c.assign(f"s[{j}] =", [1, -rest], [f"r[{j}]", ""])
            yield f"error[{j}] = y[{j}] - r[{j}];"
            if pole:
                yield f"exact = state->target[{j}] - r[{j}];"
                yield f"behind[{j}] = state->started ? state->behind[{j}] + exact : error[{j}];"
                yield f"behind[{j}] -= {c.number(1 - pole)} * behind[{j}];"
                yield f"s[{j}] += behind[{j}], error[{j}] -= behind[{j}];"
        yield from self._unless_finite(entries("error", p), "return 1;")

    def _controls(self) -> Lines:
        c, zero = self._c, self._c.number(0)
        yield ""
        yield from (f"held[{i}] = {zero};" for i in range(self._m))
        yield f"if (!state->started) {c.prefix}_start_(state, e, s, held);"
        yield f"{c.prefix}_law_(x, e, s, v);"
        for i, rest in enumerate(self._point[1]):
            share = f"({c.real})state->fading * {c.number(1 / FADING_STEPS)}"
            yield f"excess[{i}] = state->fading ? state->gap[{i}] * {share} : {zero};"
            yield f"if (state->manual) excess[{i}] = held[{i}] - v[{i}];"
            yield from c.assign(
                f"applied[{i}] = wanted[{i}] =", [1, 1, rest], [f"v[{i}]", f"excess[{i}]", ""]
            )
            yield from self._clip(f"applied[{i}]", i)
            yield f"excess[{i}] += applied[{i}] - wanted[{i}];"

    def _motion(self) -> Lines:
        """Yield the code for the next state. A slow state's entry in `next` is its change."""
        n, p, c = self._n, self._p, self._c
        yield ""
        applied = [
            f"(applied[{i}] - {c.number(rest)})".replace("- -", "+ ") if rest else f"applied[{i}]"
            for i, rest in enumerate(self._point[1])
        ]
        for place, index in enumerate(self._computed):
            row = self.rows.states[index]
            x, e, s, fed_back = np.split(row.weights, [n, n + p, n + 2 * p])
            # The difference is taken first, so that an integrator rests at no error at all.
            on_error = np.abs(e + s) <= 1e-12 * np.abs(e)
            weights = np.concatenate([x, e * ~on_error, s * ~on_error, e * on_error, fed_back])
            names = entries("error", p) + (applied if row.applied else entries("excess", self._m))
            yield from c.assign(f"next[{place}] =", weights, self._signals + names)
        if self._holds:
            yield from self._hold()
        # After a manual reset, -Ofast may cancel an overflow in v out of what is wanted.
        controls = entries("v", self._m) + entries("wanted", self._m)
        yield from self._unless_finite(entries("next", len(self._computed)) + controls, "return 1;")

    def _hold(self) -> Lines:
        c, back, zero = self._c, self._back_calculation, self._c.number(0)
        steps = entries("next", len(self._computed))[-self._operation.integrators :]
        body = [f"{c.real} withheld[{self._m}], demanded, over;"]
        for i in range(self._m):
            body += [*c.assign(f"withheld[{i}] =", back.effect[i], steps)]
            body += [
                *c.assign("demanded =", back.demand[i], steps),
                f"over = wanted[{i}] - applied[{i}];",
            ]
            body += [
                f"if (over > {zero} ? withheld[{i}] <= {zero} : over >= {zero} || withheld[{i}] >= "
                f"{zero}) withheld[{i}] = {zero};",
                f"else if (over > {zero} ? demanded > over : demanded < over) withheld[{i}] *= "
                "over / demanded;",
            ]
        for step, row in zip(steps, back.inverse, strict=True):
            body += c.assign(f"{step} -=", row, entries("withheld", self._m))
        yield "/* Integrate only the share of the error that a clipped control can act on. */"
        yield from block(f"if ({self._is_clipped()})", body)

    def _commit(self) -> Lines:
        real, rows = self._c.real, self.rows.states
        yield ""
        distances = {
            i: i - int(row.weights.argmax()) for i, row in enumerate(rows) if row.kind == "shift"
        }
        for distance, run in itertools.groupby(reversed(range(self._n)), distances.get):
            if distance and (indices := list(run)):
                yield f"for (int i = {indices[0]}; i >= {indices[-1]}; --i)"
                yield f"    ((volatile {real} *)x)[i] = x[i - {distance}];"
        for place, index in enumerate(self._computed):
            if index not in self._slow:
                yield f"x[{index}] = next[{place}];"
                continue
            if index == self._slow[0]:
                yield "/* Kahan's sum, as a slow state may move by less than its last digit. */"
            carry = f"state->carry[{self._slow.index(index)}]"
            yield f"{carry} += next[{place}], exact = x[{index}] + {carry};"
            yield f"next[{place}] = exact, exact = exact - x[{index}];"
            yield f"{carry} -= exact, x[{index}] = next[{place}];"
        if self._holds:
            yield from self._shed_surplus()
        for j in range(self._p if self._operation.setpoint_pole else 0):
            yield f"state->target[{j}] = r[{j}], state->behind[{j}] = behind[{j}];"
        gaps = [f"state->gap[{i}] = held[{i}] - v[{i}];" for i in range(self._m)]
        yield from block("if (state->manual)", [*gaps, f"state->fading = {FADING_STEPS};"])
        yield "if (state->fading) --state->fading;"
        yield "state->started = 1, state->manual = 0;"
        yield from (f"u[{i}] = applied[{i}];" for i in range(self._m))
        yield "return 0;"
