"""`autotune` on logs as people record them: mishaps, other inputs, and flexible servos."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from threadpoolctl import threadpool_limits

import pycontrol_leqg as lq
from common import experiments, recorded, run, table

FORMS = {"PID": "PID", "default": None}
VERDICTS = "good", "slow", "thin", "false", "unstable", "uncertified", "refused"


def _verdicts(tests: Iterable[Any], keywords: Callable[[str], dict[str, Any]]) -> None:
    kinds: dict[str, list[Any]] = {}
    for test in tests:
        kinds.setdefault(test.habit, []).append(test)

    def rows() -> Iterator[list[object]]:
        for name, form in FORMS.items():
            for kind, some in kinds.items():
                counts = Counter(recorded.verdict(one, form, **keywords(kind)) for one in some)
                yield [kind, name, *(counts[verdict] for verdict in VERDICTS)]

    table(["log", "form", *VERDICTS], rows())


def mishaps() -> None:
    _verdicts(map(experiments.mishap, range(72)), lambda kind: {})


def with_keywords() -> None:
    tests = map(experiments.mishap, range(72))
    _verdicts((one for one in tests if one.habit in recorded.MENDS), recorded.MENDS.__getitem__)


def more_mishaps() -> None:
    _verdicts(map(recorded.another_mishap, range(70)), lambda kind: {})


def other_inputs() -> None:
    _verdicts(map(experiments.experiment, range(96)), lambda kind: {})


def false_alarms() -> None:
    """Count the sound logs of each kind that `identify` refuses, or prints a finding for."""
    counts = Counter[str]()
    for test in map(experiments.experiment, range(100, 500)):
        try:
            counts[test.habit] += "Finding" in str(lq.identify(recorded.loaded(test)))
        except lq.DataError:
            counts[test.habit] += 1
    table(["input", "false alarms, of 50"], counts.items())


def servos() -> None:
    def row(name: str) -> list[object]:
        outcomes = []
        for plant, log in map(recorded.flexible_servo, range(20)):
            ctrl = lq.autotune(log, form=FORMS[name])
            if ctrl.certificate and ctrl.certificate.holds:
                outcomes.append(recorded.is_stable(plant, ctrl))
        return [name, len(outcomes), len(outcomes) - sum(outcomes)]

    table(["form", "certified, of 20", "certified and unstable"], map(row, FORMS))


if __name__ == "__main__":
    with threadpool_limits(1):
        run(__doc__, mishaps, with_keywords, more_mishaps, other_inputs, false_alarms, servos)
