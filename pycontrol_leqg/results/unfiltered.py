"""What a PID does on a device that has no filter on its derivative."""

from collections.abc import Sequence

from ..bench.pid import PID, pid_matrices
from ..errors import ProblemError
from ..problem.problem import period_of
from ..problem.sensing import SensedProblem
from .margins import LoopMargins

# In continuous time, a filter this many times quicker stands for none.
_QUICKER = 100.0


def without_filter(pid: PID, plants: Sequence[SensedProblem]) -> str:
    dt, continuous = period_of(plants[0].problem.dt), plants[0].problem.stated.continuous
    gains, lag = (pid.kp, pid.ki * dt, pid.kd / dt), pid.filter_time / dt
    bare = pid_matrices(*gains, lag / _QUICKER if continuous else 0.0, continuous)
    noise = "has no limit"
    if not continuous:
        noise = (
            f"is {bare[3].item() / pid_matrices(*gains, lag, False)[3].item():.2g} times as high"
        )
    try:
        margins = LoopMargins(plants, bare)
        loop = (
            f"the disk margin is {margins.disk:.2g}" if margins.stable else "the loop is unstable"
        )
    except ProblemError:
        loop = "the loop cannot be judged"
    return f"without the derivative's filter, {loop}, and the gain on noise {noise}"
