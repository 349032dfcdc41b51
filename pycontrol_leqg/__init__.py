"""Risk-sensitive (LEQG) control for python-control, from a model or from data.

The names in `__all__` are the public interface. The submodules are internal and may change.
The examples in the docstrings assume::

    import control as ct
    import numpy as np
    import pycontrol_leqg as lq
"""

from .analysis.evaluate_gain import evaluate_gain
from .analysis.gamma_min import gamma_min
from .analysis.hinfnorm import hinfnorm
from .analysis.loop_margins import margins
from .analysis.risk_tradeoff import risk_tradeoff
from .analysis.worst_case import worst_case
from .autotuning.autotune import autotune
from .data.experiment import collect_data
from .data.trajectories import Trajectories
from .errors import (
    ConvergenceError,
    DataError,
    InadmissibleGainError,
    InfeasibleError,
    LEQGError,
    LEQGWarning,
    ProblemError,
)
from .identification.fitted_model import FittedModel
from .identification.identify import identify
from .learning.initial_gain import hinf_initial_gain
from .learning.learn import learn_from_data
from .methods import register_methods
from .policy_iteration.dual_loop import dual_loop
from .policy_iteration.outer_loop import leqg_policy_iteration
from .problem.delay_system import DelaySystem
from .problem.plants import PlantFamily
from .results.gain_schedule import GainSchedule
from .results.loading import load
from .results.margins import Margins
from .results.output_feedback import OutputFeedback
from .results.state_feedback import StateFeedback
from .synthesis.leqg import leqg
from .synthesis.output_design import output_feedback
from .synthesis.policy_gradient import policy_gradient
from .synthesis.state.finite_horizon import finite_horizon

__version__ = "0.5.0"

__all__ = [
    "ConvergenceError",
    "DataError",
    "DelaySystem",
    "FittedModel",
    "GainSchedule",
    "InadmissibleGainError",
    "InfeasibleError",
    "LEQGError",
    "LEQGWarning",
    "Margins",
    "OutputFeedback",
    "PlantFamily",
    "ProblemError",
    "StateFeedback",
    "Trajectories",
    "autotune",
    "collect_data",
    "dual_loop",
    "evaluate_gain",
    "finite_horizon",
    "gamma_min",
    "hinf_initial_gain",
    "hinfnorm",
    "identify",
    "learn_from_data",
    "leqg",
    "leqg_policy_iteration",
    "load",
    "margins",
    "output_feedback",
    "policy_gradient",
    "register_methods",
    "risk_tradeoff",
    "worst_case",
]
