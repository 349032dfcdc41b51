"""A process model as an engineer writes it, with a range for each number."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...problem.inputs.signals import readable
from .entry import Entry
from .process_fit import steady_gain

# A dead time of less than this share of a row is not written.
_NO_DELAY = 0.01


def _number(value: float) -> str:
    text = f"{value:.3g}"
    return f"{float(text):.0f}" if 1e3 <= abs(float(text)) < 1e6 else text


def _rounded(value: float, way: Callable[[float], int]) -> float:
    """Round to three digits in the given direction, so that a range only widens."""
    unit = 10.0 ** (math.floor(math.log10(abs(value) or 1)) - 2)
    return way(round(value / unit, 6)) * unit


def _factors(roots: np.ndarray) -> list[str]:
    texts = []
    for root in sorted(roots, key=abs):
        if root.imag > 0:
            first = -2 * root.real / abs(root) ** 2
            texts.append(f"({_number(abs(root) ** -2)} s^2 + {_number(first)} s + 1)")
        elif not root.imag:
            texts.append(f"({_number(-1 / root.real)} s + 1)" if root else "s")
    return [text.replace("+ -", "- ") for text in texts]


def formula(entry: Entry, period: float) -> str:
    delay = f"e^(-{_number(entry.delay * period)} s)" if entry.delay > _NO_DELAY else ""
    entry = entry.scaled(period)
    above = _number(steady_gain(entry)), "".join(_factors(np.roots(entry.numerator[::-1]))), delay
    below = _factors(entry.poles)
    product = "".join(below).replace("s(", "s (")
    return f"{' '.join(filter(None, above))} / {f'({product})' if below[1:] else product}"


def _figures(entry: Entry, like: Entry) -> Iterator[tuple[str, float]]:
    """Yield an entry's numbers under the names of one that it is `like` in structure."""
    yield "gain" if like.poles.all() else "rate of the ramp", steady_gain(entry)
    for kind, *pair in (
        ("time constant", entry.poles, like.poles),
        ("zero's time constant", np.roots(entry.numerator[::-1]), np.roots(like.numerator[::-1])),
    ):
        ours, theirs = (sorted(roots[roots != 0], key=abs) for roots in pair)
        while theirs:
            if theirs[0].imag:
                frequency = math.sqrt(abs(ours[0] * ours[1]))
                yield "natural frequency", frequency
                yield "damping", -(ours[0] + ours[1]).real / 2 / frequency
            else:
                yield kind, math.copysign(1 / abs(ours[0]), -ours[0].real)
            taken = 2 if theirs[0].imag else 1
            ours, theirs = ours[taken:], theirs[taken:]


def ranges(entry: Entry, refits: Sequence[Entry], period: float) -> list[tuple[str, str, str]]:
    """Return each number's name, value and range. Gain and dead time cover every structure."""
    every = [one.scaled(period) for one in (entry, *refits)]
    alike = [one for one in every if one.structure == entry.structure]
    names = [name for name, _ in _figures(every[0], every[0])]
    columns = [
        *zip(*([value for _, value in _figures(one, every[0])] for one in alike), strict=True)
    ]
    columns[0] = tuple(
        steady_gain(one) for one in every if one.structure.integrates == entry.structure.integrates
    )
    delays = tuple(one.delay * (one.delay > _NO_DELAY * period) for one in every)
    return [
        (
            name,
            _number(values[0]),
            f"{_number(_rounded(min(values), math.floor))} to "
            f"{_number(_rounded(max(values), math.ceil))}",
        )
        for name, values in zip([*names, "dead time"], [*columns, delays], strict=True)
    ]


def equations(
    entries: Sequence[Sequence[Entry]], names: Sequence[Sequence[str]], period: float
) -> list[str]:
    return [
        f"{readable(signal)} / {readable(control)} = {formula(entry, period)}"
        for signal, row in zip(names[0], entries, strict=True)
        for control, entry in zip(names[1], row, strict=True)
    ]
