"""Risk-sensitive (LEQG) state feedback for python-control, from a model or from data.

The names in `__all__` are the public interface. The submodules are internal and may change.
The examples in the docstrings assume::

    import control as ct
    import numpy as np
    import pycontrol_leqg as lq
"""

from .controller import StateFeedback
from .errors import (
    ConvergenceError,
    DataError,
    InadmissibleGainError,
    InfeasibleError,
    LEQGError,
    LEQGWarning,
    ProblemError,
)
from .synthesis.analysis import evaluate_gain, hinfnorm
from .synthesis.direct import gamma_min, leqg
from .synthesis.iteration import dual_loop, leqg_policy_iteration

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "InadmissibleGainError",
    "InfeasibleError",
    "LEQGError",
    "LEQGWarning",
    "ProblemError",
    "StateFeedback",
    "dual_loop",
    "evaluate_gain",
    "gamma_min",
    "hinfnorm",
    "leqg",
    "leqg_policy_iteration",
]
