"""How often the certificate is wrong, how often it is useful, and how good its advice is."""

import itertools
import re

import control as ct
import numpy as np

import pycontrol_leqg as lq
from common import (
    BAD_LOGS,
    CART_POLE,
    KNOWN_TRAPS,
    RANDOM_BENCHES,
    THREE_STATE,
    Case,
    PaperPlant,
    attempt,
    findings_in,
    followed,
    run,
    table,
    tally,
)

TRIALS, LOGS = 100, 40


def families() -> None:
    columns = [
        "designs",
        "false",
        "good",
        "good and certified",
        "unstable",
        "unstable and told so",
        "above",
    ]
    for group in (KNOWN_TRAPS, RANDOM_BENCHES):
        rows = [[name, *map(tally(family, TRIALS).get, columns)] for name, family in group.items()]
        table(["family", *columns], [*rows, ["all", *np.sum([row[1:] for row in rows], axis=0)]])


def findings() -> None:
    def row(name: str) -> list[object]:
        wanted, family = BAD_LOGS[name]
        found = [findings_in(family(np.random.default_rng(seed))) for seed in range(LOGS)]
        return [name, wanted, sum(map(bool, found)), sum(wanted in one for one in found)]

    table([f"{LOGS} logs with", "finding", "flagged", "by that name"], map(row, BAD_LOGS))
    flagged = {
        name: sum(
            bool(findings_in(family(np.random.default_rng(seed)).data)) for seed in range(LOGS)
        )
        for name, family in RANDOM_BENCHES.items()
    }
    worst = max(flagged, key=flagged.__getitem__)
    table(
        ["sound logs", "flagged", "most in a family"],
        [[LOGS * len(flagged), sum(flagged.values()), f"{flagged[worst]} ({worst})"]],
    )


def redesigns() -> None:
    """Advice on lags, R and γ is followed on the same record."""
    outcomes = []
    for family, seed in itertools.product(RANDOM_BENCHES.values(), range(LOGS // 2)):
        trial = family(np.random.default_rng(seed))
        certificate = trial.learn().certificate
        if not certificate.holds:
            changed = followed(trial.design, certificate.statement)
            holds = changed is not None and trial.learn(**changed).certificate.holds
            outcomes.append([1, changed is not None, holds])
    table(["not certified", "advised", "certified when followed"], [np.sum(outcomes, axis=0)])


def paper() -> None:
    def row(plant: PaperPlant, gamma: float, samples: int, robust: bool) -> list[object]:
        designs = (
            attempt(plant.record(seed, samples), gamma, robust=robust) for seed in range(TRIALS)
        )
        certified = [ctrl for ctrl in designs if ctrl and ctrl.certificate.holds]
        false = sum(Case.of(plant).norm(ctrl.K) >= gamma for ctrl in certified)
        return [plant.name, gamma, f"{samples:,}", "yes" if robust else "no", len(certified), false]

    settings = [
        (CART_POLE, 10, 10000, False),
        (THREE_STATE, 5, 5000, False),
        (THREE_STATE, 1, 5000, False),
    ]
    settings += [
        (*hard, robust)
        for hard in ((CART_POLE, 10, 3000), (THREE_STATE, 0.75, 5000))
        for robust in (False, True)
    ]
    table(
        ["plant", "γ", "samples", "robust", "certified", "false"], itertools.starmap(row, settings)
    )


def coverage() -> None:
    """γ is a random multiple of γ∞, so that many trials are close calls."""
    cases = {
        "scalar": Case(np.array([[1.1]]), np.array([[1.0]]), np.array([[0.5]])),
        "three-state": Case.of(THREE_STATE),
        "random, 2 states": Case.random(1, 2, 1, 1),
        "random, 5 states": Case.random(2, 5, 2, 2),
    }

    def row(name: str, kind: str) -> list[object]:
        case, outcomes = cases[name], []
        K = ct.dlqr(case.sys, np.eye(case.n), np.eye(case.m))[0]
        smallest, recorded = lq.gamma_min(case.sys, **case.keywords), kind != "no w"
        for seed, samples in enumerate([20, 50, 200, 1000, 5000] * 30):
            rng = np.random.default_rng(seed)
            data = lq.collect_data(
                case.sys, samples, K=K, G=case.G, noise_cov=0.1 * recorded, rng=rng
            )
            ctrl = attempt(
                data if recorded else lq.Trajectories(data.states, data.inputs),
                smallest * np.exp(rng.uniform(0.05, 1.5)),
                method="off-policy" if kind == "off-policy" else "identify",
                robust=kind == "robust",
            )
            if ctrl is not None:
                norm, certificate = case.norm(ctrl.K), ctrl.certificate
                failed = norm >= ctrl.gamma
                outcomes.append(
                    [
                        1,
                        failed,
                        certificate.holds,
                        failed and certificate.holds,
                        norm > certificate.gamma,
                    ]
                )
        return [f"{name}, {kind}", seed + 1, *np.sum(outcomes, axis=0)]

    rows = [
        row(*pair)
        for pair in itertools.product(cases, ("identify", "off-policy", "robust", "no w"))
    ]
    header = ["trials", "gains", "fail on the true plant", "certified", "certified and fail"]
    table(
        ["experiment", *header, "true norm above `certificate.gamma`"],
        [*rows, ["all", *np.sum([row[1:] for row in rows], axis=0)]],
    )


def advice() -> None:
    """Each failed certificate's advice is followed on a new record."""

    def holds(plant: PaperPlant, gamma: float, seed: int, samples: int) -> bool:
        ctrl = attempt(plant.record(TRIALS + seed, samples), gamma)
        return bool(ctrl and ctrl.certificate.holds)

    def row(plant: PaperPlant, gamma: float, samples: int) -> list[object]:
        outcomes = []
        for seed in range(TRIALS):
            ctrl = attempt(plant.record(seed, samples), gamma)
            quoted = ctrl and re.search(r"About\s([\d,]+)\ssamples", str(ctrl.certificate))
            if quoted:
                needed = int(quoted[1].replace(",", ""))
                tried = (min(count, 10**6) for count in (needed, needed // 4))
                outcomes.append([needed, *(holds(plant, gamma, seed, count) for count in tried)])
        needed, *shares = np.transpose(outcomes)
        cells = [
            len(outcomes),
            f"{np.median(needed):,.0f}",
            *(f"{np.mean(one):.0%}" for one in shares),
        ]
        return [plant.name, gamma, f"{samples:,}", *cells]

    header = [
        "plant",
        "γ",
        "samples",
        "advised",
        "median advice",
        "holds when followed",
        "with a quarter",
    ]
    table(header, itertools.starmap(row, [(CART_POLE, 10, 1500), (THREE_STATE, 0.9, 400)]))


if __name__ == "__main__":
    run(__doc__, families, findings, redesigns, paper, coverage, advice)
