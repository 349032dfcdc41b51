"""Every solver and peer on every reference plant, judged by slycot and the Riccati residual."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import control as ct
import numpy as np
from quantecon import RBLQ

import pycontrol_leqg as lq
from common import Case, load_plant, reference_data, run, table

Answer = tuple[np.ndarray, np.ndarray]


def plants() -> Iterator[tuple[str, Case, Case, float]]:
    for path in sorted(reference_data().glob("plants/*.npz")):
        yield path.stem, *load_plant(path)


def ours(solve: Callable[..., lq.StateFeedback], case: Case, gamma: float) -> Answer | None:
    try:
        ctrl = solve(case.sys, gamma, **case.keywords)
    except lq.InfeasibleError:
        return None
    return ctrl.K, ctrl.P


def peer(method: str, case: Case, gamma: float) -> Answer | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if method == "quantecon":
                rule = RBLQ(np.eye(case.m), np.eye(case.n), case.A, case.B, case.G, 1.0, gamma**2)
                K, _, P = rule.robust_rule()
            else:
                P, _, K = ct.dare(*case.stacked(gamma)[:4], method=method)
        except (ArithmeticError, ValueError, UserWarning):
            return None
    return (K[: case.m], P) if np.isfinite(K).all() else None


def solvers() -> None:
    entrants = {
        "`leqg`": partial(ours, lq.leqg),
        "`leqg_policy_iteration`": partial(ours, lq.leqg_policy_iteration),
        "`dual_loop`": partial(ours, lq.dual_loop),
        "`control.dare`": partial(peer, "slycot"),
        "SciPy `solve_discrete_are`": partial(peer, "scipy"),
        "QuantEcon `robust_rule`": partial(peer, "quantecon"),
    }
    everything = list(plants())

    def rows() -> Iterator[list[object]]:
        for label, solve in entrants.items():
            # The peers would add half an hour on the five largest plants.
            problems = [plant for plant in everything if solve.func is ours or plant[1].n <= 60]
            residuals, wrongly = [], 0
            for _, case, _, best in problems:
                for gamma in best * np.array([1.01, 1.2, 5]):
                    answer = solve(case, gamma)
                    if answer and case.norm(answer[0]) < gamma:
                        residuals.append(case.residual(answer[1], gamma))
                wrongly += sum(solve(case, share * best) is not None for share in (0.5, 0.9))
            solved = [residual for residual in residuals if residual < 1e-9]
            count = len(problems)
            yield [
                label,
                f"{len(solved)} of {3 * count}",
                f"{max(solved):.0e}",
                f"{wrongly} of {2 * count}",
            ]

    table(["solver", "solved", "largest residual among them", "gains for an infeasible γ"], rows())


def others() -> None:
    tally: Counter[str] = Counter()
    ratios, refusals = [], []
    for name, case, own, best in plants():
        ratios.append(lq.gamma_min(case.sys, **case.keywords) / best)
        for method in (None, "lmi") if case.n <= 12 else (None,):
            start = lq.hinf_initial_gain(case.sys, 1.2 * best, **case.keywords, method=method)
            tally[f"admissible initial gains, method={method}"] += case.norm(start.K) < 1.2 * best
        tally["plants"] += 1
        tally["plants of up to 12 states"] += case.n <= 12
        for solve in (lq.leqg, lq.leqg_policy_iteration, lq.dual_loop):
            try:
                ctrl = solve(own.generalized, relative_gamma=1.2, ncon=own.m)
            except lq.LEQGError as error:
                refusals.append([name, solve.__name__, type(error).__name__, str(error)[:90]])
            else:
                tally[f"own cost, admissible, {solve.__name__}"] += own.norm(ctrl.K) < ctrl.gamma
    span = ("gamma_min / gamma_best", f"{min(ratios):.6f} to {max(ratios):.6f}")
    table(["measure", "result"], [*tally.items(), span])
    table(["own cost refused", "by", "error", "message"], refusals)


if __name__ == "__main__":
    run(__doc__, solvers, others)
