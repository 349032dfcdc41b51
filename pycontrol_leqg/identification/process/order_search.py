"""The search among the numbers of poles and zeros, through one noise filter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.matrices import Array
from .entry import Denominator, Orders
from .pole_limits import SLOWEST
from .signal_fit import Row, RowFit, SignalFit, bic_of, deviance_of

# Left to itself, the choice is among models of up to so many poles, and one zero.
_MAX_POLES = 3
# Each entry chooses its structure at most so many times.
_PASSES = 3
# Of a structure's starts, so many of the best are improved.
_IMPROVED_STARTS = 2
#: A choice that drift could also explain must lower the BIC by this much.
DECISIVE = 30.0
# A pole that is slower than this share of the record may be an integrator.
_NEARLY_INTEGRATING = 0.5
# A new slow pole, for a plant that creeps, starts this many times slower than the slowest.
_CREEP = 4.0
# A start with a resonance has this damping.
_RINGING = 0.4
# A small resonance is sought with this damping,
_LIGHT_DAMPING = 0.08
# at frequencies this factor apart, which its width spans,
_SCAN_RATIO = 1.15
# from that which rings so many times in the record.
_RINGS = 4


@dataclass(frozen=True)
class Request:
    """The orders and dead times that a user has fixed. The `delays` are as (signal, control)."""

    poles: int | None = None
    zeros: int | None = None
    delays: Array | None = None

    def allows(self, structure: Orders) -> bool:
        return self.poles in (None, structure.poles) and self.zeros in (None, structure.zeros)

    @property
    def structures(self) -> list[Orders]:
        """The orders that are allowed, and the smaller ones that they start from."""
        zeros = 1 if self.zeros is None else self.zeros
        poles = self.poles or max(_MAX_POLES, zeros + 1)
        return [Orders(n, k) for k in range(zeros + 1) for n in range(k + 1, poles + 1)]


def with_resonance(fit: SignalFit, entry: Denominator, request: Request) -> RowFit | None:
    """Return the fit with a lightly damped mode beside the others, if one stands out."""
    poles, zeros, integrates = entry.structure
    structure, turn = Orders(poles + 2, zeros + 2, integrates), 1j - _LIGHT_DAMPING

    def start(frequency: float, later: float = 0.0) -> Row:
        lags = np.append(entry.lags, [frequency * turn, frequency * turn.conjugate()])
        return (Denominator.near(structure, lags, entry.delay + later),)

    lowest, plain = _RINGS * 2 * math.pi / fit.length, fit.at((entry,))
    frequencies = lowest * _SCAN_RATIO ** np.arange(max(math.log(1 / lowest, _SCAN_RATIO), 1))
    frequency = min(frequencies, key=lambda one: fit.at(start(one)).deviance)
    if not fit.at(start(frequency)).bic < plain.bic:
        return None
    # Without that mode, the dead time may have been out by much of its period.
    delays = [0.0] if request.delays is not None else np.pi / frequency * np.array([0, 0.5, 1])
    found = min((fit.improved(start(frequency, later)) for later in delays), key=deviance_of)
    longest = fit.limits.beside_a_zero(plain.entries[0])
    is_plausible = found.entries[0].damping < _RINGING and found.entries[0].times[0] <= longest
    return found if is_plausible else None


class OrderSearch:
    """A search in which each entry in turn tries every structure, while the others keep theirs."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._earlier: dict[tuple[int, Orders], Denominator] = {}
        self.rivals: list[RowFit] = []

    def best(self, fit: SignalFit, best: RowFit, afresh: bool = True) -> RowFit:
        """Return the fit with the least BIC.

        Unless `afresh`, a structure starts only from where it ended before. An entry that chose
        before a later one changed chooses again, as it may have been making up for that one's
        faults.
        """
        self._earlier |= {(at, one.structure): one for at, one in enumerate(best.row)}
        best = _or_all_integrating(fit, best, self._request)
        count, rivals, unchanged = len(best.row), {}, 0
        # A fit with no noise filter gives only a start.
        passes = _PASSES if fit.noise.pole < 1 else 1
        for turn, control in enumerate(fit.strongest_first(best) * passes):
            before = best.row[control].structure
            allowed = self._allowed(fit, best.row, control, afresh and turn < count)
            best = min(allowed, key=bic_of)
            rivals[control] = [one for one in allowed if one is not best]
            unchanged = unchanged + 1 if best.row[control].structure == before else 1
            if unchanged == count:
                break
        self.rivals = [one for some in rivals.values() for one in some]
        return best

    def _allowed(self, fit: SignalFit, row: Row, control: int, afresh: bool) -> list[RowFit]:
        self._earlier[control, row[control].structure] = row[control]
        found = self._each_structure(fit, row, control, afresh)
        allowed = [one for key, one in found.items() if self._request.allows(key)]
        plain = min(allowed, key=lambda one: (one.row[control].structure.zeros, one.bic))
        longest = fit.limits.beside_a_zero(plain.entries[control])
        return [
            one
            for one in allowed
            if one.entries[control].times[0] <= longest or one.row[control].structure.integrates
        ]

    def _each_structure(
        self, fit: SignalFit, row: Row, control: int, afresh: bool
    ) -> dict[Orders, RowFit]:
        found: dict[Orders, RowFit] = {}

        def add(structure: Orders, starts: list[Denominator]) -> None:
            if earlier := self._earlier.get((control, structure)):
                starts = [earlier, *starts] if afresh else [earlier]
            tried = [fit.at((*row[:control], one, *row[control + 1 :])) for one in starts]
            tried = sorted(tried, key=deviance_of)[:_IMPROVED_STARTS]
            found[structure] = min((fit.improved(one.row) for one in tried), key=deviance_of)
            self._earlier[control, structure] = found[structure].row[control]

        for structure in self._request.structures:
            smaller = [
                found[key].row[control]
                for key in (
                    Orders(structure.poles - more, structure.zeros - fewer)
                    for more, fewer in ((1, 0), (0, 1), (1, 1))
                )
                if key in found
            ]
            add(
                structure,
                [one for each in smaller for one in _starts(structure, each, self._request)],
            )
        plain = min((one for key, one in found.items() if not key.zeros), key=bic_of)
        if plain.entries[control].times[0] <= _NEARLY_INTEGRATING * fit.length:
            return found
        least = min(one.bic for one in found.values())
        others = [one.structure.integrates for at, one in enumerate(row) if at != control]
        is_expected = bool(others) and all(others)
        is_free = self._request.allows(plain.row[control].structure)
        for key, one in list(found.items()):
            # With a zero, an integrator can pass for any lag.
            is_likely = is_expected and not key.zeros
            if is_free and not (is_likely or one.aic <= least or one is plain):
                continue
            start = _integrating(one.row[control], _leak(fit))
            add(start.structure, [start])
            if not (fit.is_one_loop or is_likely) and found[start.structure].bic > least - DECISIVE:
                del found[start.structure]
        return found


def _or_all_integrating(fit: SignalFit, best: RowFit, request: Request) -> RowFit:
    """Try an integrator in every entry at once, as for a level, and return the better fit."""
    slowest = best.entries[fit.strongest_first(best)[0]].times[0]
    if len(best.row) == 1 or slowest <= _NEARLY_INTEGRATING * fit.length:
        return best
    structure, share = Orders(2, 0, integrates=True), 0.5 if request.delays is None else 1.0
    if not request.allows(structure):
        return best
    starts = (
        Denominator.near(structure, np.array([-2 / (one.delay + 1)]), share * one.delay)
        for one in best.row
    )
    together = fit.improved(tuple(replace(one, leak=_leak(fit)) for one in starts))
    return min(best, together, key=bic_of)


def _leak(fit: SignalFit) -> float:
    """Return an integrator's leak, without which a shared one would be there twice, unstable."""
    return 0.0 if fit.is_one_loop else 1 / SLOWEST / fit.length


def _integrating(entry: Denominator, leak: float) -> Denominator:
    """Return the entry with an integrator in place of its slowest pole."""
    poles, slowest = entry.lags, np.abs(entry.lags).argmin()
    others = -np.sort(np.abs(poles))[1:] + 0j if poles[slowest].imag else np.delete(poles, slowest)
    start = Denominator.near(entry.structure._replace(integrates=True), others, entry.delay)
    return replace(start, leak=leak)


def _starts(structure: Orders, smaller: Denominator, request: Request) -> Iterator[Denominator]:
    """Yield starts for a structure, from the fit with a pole fewer, a zero fewer, or both."""
    poles, delay = smaller.lags, smaller.delay

    def start(lags: np.ndarray, share: float) -> Denominator:
        return Denominator.near(structure, lags, delay * (share if request.delays is None else 1))

    slowest = int(np.abs(poles).argmin())
    if structure.poles == len(poles):
        # What passed for dead time may be an inverse response.
        yield from (start(poles, share) for share in (1.0, 0.25))
    elif structure.zeros > smaller.structure.zeros:
        yield start(np.append(poles * 1.5, -abs(poles[slowest]) / _CREEP), 1.0)
    else:
        for share in (0.4, 0.8):
            yield start(np.append(poles, -1 / max((1 - share) * delay, 0.3)), share)
        if not poles[slowest].imag:
            others, pole = np.delete(poles, slowest), poles[slowest]
            yield start(np.append(others, [1.6 * pole, 2.2 * pole]), 0.6)
            turn = _RINGING + 1j * math.sqrt(1 - _RINGING**2)
            yield start(np.append(others, [pole * turn, pole * turn.conjugate()]), 0.6)
