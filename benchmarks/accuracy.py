"""Every solver and peer on every reference plant, judged by slycot and the Riccati residual."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import control as ct
import numpy as np
from quantecon import RBLQ

import pycontrol_leqg as lq
from common import (
    Case,
    ExactLoop,
    load_continuous_plant,
    load_plant,
    reference_data,
    resonators,
    run,
    table,
)

Answer = tuple[np.ndarray, np.ndarray]


def plants(folder: str = "plants") -> Iterator[tuple[str, Case, Case, float]]:
    load = load_plant if folder == "plants" else load_continuous_plant
    for path in sorted(reference_data().glob(f"{folder}/*.npz")):
        case, own, best = load(path)
        # Where no best bound is on record, ours stands in, and slycot still judges each gain.
        yield (
            path.stem,
            case,
            own,
            lq.gamma_min(case.sys, **case.keywords) if np.isnan(best) else best,
        )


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
                P, _, K = (ct.dare if case.dt else ct.care)(*case.stacked(gamma)[:4], method=method)
        except (ArithmeticError, ValueError, UserWarning):
            return None
    return (K[: case.m], P) if np.isfinite(K).all() else None


def solvers() -> None:
    peers = {"`control.dare`": "slycot", "SciPy `solve_discrete_are`": "scipy"}
    compare("plants", (1.01, 1.2, 5), {**peers, "QuantEcon `robust_rule`": "quantecon"})


def continuous() -> None:
    compare(
        "continuous",
        (1.05, 1.5, 5),
        {"`control.care`": "slycot", "SciPy `solve_continuous_are`": "scipy"},
    )


def compare(folder: str, multiples: tuple[float, ...], peers: dict[str, str]) -> None:
    designs = (lq.leqg, lq.leqg_policy_iteration, lq.dual_loop)
    entrants = {f"`{design.__name__}`": partial(ours, design) for design in designs}
    entrants |= {label: partial(peer, method) for label, method in peers.items()}
    everything = list(plants(folder))

    def rows() -> Iterator[list[object]]:
        for label, solve in entrants.items():
            # The peers would add half an hour on the five largest plants.
            problems = [plant for plant in everything if solve.func is ours or plant[1].n <= 60]
            residuals, wrongly = [], 0
            for _, case, _, best in problems:
                for gamma in best * np.array(multiples):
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
    for folder in ("plants", "continuous"):
        other_calls(folder)


def other_calls(folder: str) -> None:
    tally: Counter[str] = Counter()
    ratios, refusals = [], []
    for name, case, own, best in plants(folder):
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


def light_damping() -> None:
    """Twenty plants of six equal modes in each timebase, judged in exact arithmetic."""

    def row(damping: float, multiple: float) -> list[object]:
        outcomes: Counter[str] = Counter()
        for case in (resonators(seed, damping, dt) for seed in range(20) for dt in (0, 0.1)):
            try:
                ctrl = lq.leqg(case.sys, relative_gamma=multiple, **case.keywords)
            except lq.LEQGError:
                outcomes["refused"] += 1
            else:
                outcomes[
                    "met" if ExactLoop.with_gain(case, ctrl.K).meets(ctrl.gamma) else "missed"
                ] += 1
        return [damping, multiple, *(outcomes[kind] for kind in ("met", "missed", "refused"))]

    rows = (row(*one) for one in ((1e-3, 1.001), (1e-5, 1.2), (1e-5, 1.001), (1e-7, 1.05)))
    table(["damping", "`relative_gamma`", "bound met", "bound missed", "refused"], rows)


if __name__ == "__main__":
    run(__doc__, solvers, continuous, others, light_damping)
