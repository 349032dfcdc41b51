"""Output feedback: a checked controller at a bound, the smallest bound, or the reason for none."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...problem.checked_loop import CheckedLoop, checked_loop
from ...problem.closed_loop import ClosedLoop
from ...problem.inputs.signals import numbered
from ...problem.sensing import SensedProblem
from ...results.output_feedback import OutputDesign
from ..search.bracket import DEFAULT_RTOL, LEAST_GAMMA, Bracket, bracket
from ..search.gamma_search import Search
from .regularization import SHARES, Regularizer
from .two_games import TwoGames

# Regularizing ten times less is worth it if that lowers the smallest bound by this factor.
_WORTHWHILE = 0.9995
# Once it is not, γ∞ of the stated problem is taken to be above this multiple of that bound.
_REMAINING = 0.99
# The search for γ∞ goes no lower than this share of the problem's resolution.
_DEPTH = 1e-2
# At γ∞ itself the controller's gains are unbounded, so it is confirmed at this multiple.
_SLACK_FACTOR = 1.001


class Regularized(NamedTuple):
    """A `checked` loop, whose controller is optimal once this `share` is added to the problem."""

    checked: CheckedLoop
    share: float


class OutputSolver(Search[Regularized]):
    """The solver of one output-feedback problem, regularized as far as it must be."""

    def __init__(self, sensed: SensedProblem) -> None:
        self.sensed, self._regularizer = sensed, Regularizer(sensed)
        self._games = cache(lambda share: TwoGames(self._regularizer.regular(share)))
        self._least_regularized = cache(self._least_regularized_limit)

    def design(self, gamma: float, bound: float) -> Regularized | None:
        for share in self._regularizer.shares:
            found = self._design(share, gamma, bound)
            if found is not None or (not share and self._games(share).excludes(gamma)):
                return found
        return None

    def _design(self, share: float, gamma: float, bound: float) -> Regularized | None:
        controller = self._games(share).controller(max(gamma, self.least_gamma))
        if controller is None:
            return None
        checked = checked_loop(ClosedLoop(self.sensed, controller, by_error=True), bound)
        return None if checked is None else Regularized(checked, share)

    def described(self, design: Regularized) -> OutputDesign:
        """Return the design with the applied control's entry, by B and by the innovation."""
        sensed, (_, B, _, D) = self.sensed, design.checked.controller
        game = sensed.problem.stated
        through = sensed.sensors[:, game.u]
        direct = (game.B - B @ through)[: sensed.hidden]
        entry = np.linalg.solve((np.eye(game.m) - D @ through).T, direct.T).T
        return OutputDesign(sensed, design.checked, numbered("xhat", sensed.hidden), entry)

    def is_feasible(self, gamma: float) -> bool:
        slack = self._games(self._regularizer.shares[0]).slack(_SLACK_FACTOR * gamma, True)
        return slack is not None and slack > 0

    def slack(self, gamma: float, accurate: bool) -> float | None:
        return None if self._regularizer.is_needed else self._games(0.0).slack(gamma, accurate)

    def norm(self, design: Regularized) -> float:
        return design.checked.hinf_norm()

    def bracket(self, rtol: float) -> Bracket:
        if self._regularizer.is_needed:
            return self._least_regularized(rtol)[0]
        return self._bracket(0.0, rtol)

    def _bracket(self, share: float, rtol: float) -> Bracket:
        games = self._games(share)
        return bracket(
            max(games.lower_bound, self.least_gamma), games.slack, rtol, self.sensed.hidden
        )

    @property
    def least_gamma(self) -> float:
        regular = self._games(self._regularizer.shares[0]).sensed
        return _DEPTH * regular.problem.resolution or LEAST_GAMMA

    def _least_regularized_limit(self, rtol: float) -> tuple[Bracket, float]:
        """Return γ∞ at the least regularization that pays and can be checked, and that share."""
        best, used, last = Bracket(LEAST_GAMMA, math.inf, settled=False), SHARES[0], math.inf
        for share in SHARES:
            limit = self._bracket(share, rtol)
            # A limit that gave no checked design may have been too low, so it ends nothing.
            if limit.upper == math.inf or (limit.upper >= last and best.source is not None):
                break
            last, slack = (
                limit.upper,
                self._games(share / 10).slack(_WORTHWHILE * limit.upper, True),
            )
            has_converged = slack is not None and slack <= 0
            if has_converged and limit.settled and share == SHARES[0]:
                return replace(limit, lower=_REMAINING * limit.lower), share
            # What was added may be much of the bound, so the stated loop's own norm counts.
            found = self._design(share, _SLACK_FACTOR * last, _SLACK_FACTOR * last)
            if found and (upper := self.reached(found, last, rtol)) < best.upper:
                best, used = Bracket(LEAST_GAMMA, upper, source=_SLACK_FACTOR * last), share
            if found and has_converged:
                return replace(best, lower=_REMAINING * min(limit.lower, best.upper)), used
        return best, used

    def warn_if_regularized(self, *designs: Regularized, rtol: float = DEFAULT_RTOL) -> None:
        """Warn of the most regularization in these designs, or else in the smallest bound."""
        shares = [design.share for design in designs]
        if not designs and self._regularizer.is_needed:
            shares = [self._least_regularized(rtol)[1]]
        if any(shares):
            warn(self._regularizer.description(max(shares)))
