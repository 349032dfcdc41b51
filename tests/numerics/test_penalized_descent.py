import math

import numpy as np
import pytest
import scipy.optimize

from pycontrol_leqg.numerics.descent import Stopping
from pycontrol_leqg.numerics.penalized_descent import INSIDE, PenalizedDescent, PenalizedValue

STOPPING = Stopping(max_steps=60, trials=8, window=3, absolute=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_it_ends_where_scipy_does_under_many_curved_constraints(seed):
    rng = np.random.default_rng(seed)
    slope, centers = rng.standard_normal(3), 0.3 * rng.standard_normal((40, 3))

    def excesses(x):
        return ((x - centers) ** 2).sum(axis=1) / 4 - 1

    def function(x):
        return PenalizedValue(slope @ x, {"balls": excesses(x)}, {"balls": 100.0})

    found = PenalizedDescent(function, np.full(3, 3.0), STOPPING, 0.4).run()
    inside = {"type": "ineq", "fun": lambda x: -excesses(x) - INSIDE}
    peer = scipy.optimize.minimize(lambda x: slope @ x, np.zeros(3), constraints=inside)
    assert slope @ found.point == pytest.approx(peer.fun, abs=2e-3)
    assert excesses(found.point).max() < 0 and found.steps < 20


def test_of_constraints_that_conflict_the_heavier_is_met():
    def function(x):
        return PenalizedValue(0.0, {"high": 1 - x, "low": x}, {"high": 100.0, "low": 10.0})

    found = PenalizedDescent(function, np.array([-2.0]), STOPPING, 0.4).run()
    assert found.point == pytest.approx(1, abs=2 * INSIDE) and found.point > 1


def test_it_stays_where_the_function_is_finite():
    def function(x):
        return PenalizedValue(-x[0] if x[0] < 1 else math.inf, {}, {})

    # It gives up after so many halvings of a step.
    gap = 1 - PenalizedDescent(function, np.zeros(1), STOPPING, 0.4).run().point[0]
    assert 0 < gap < 2.0 ** (1 - STOPPING.trials)
