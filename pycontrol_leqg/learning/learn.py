"""`learn_from_data`: a certified controller from trajectories."""

from __future__ import annotations

from typing import Literal

from numpy.typing import ArrayLike

from ..data.trajectories import Data
from ..errors import ProblemError
from ..game.verify import Solution
from ..identification.arx_model import ArxModel
from ..identification.process_model import ProcessModel
from ..numerics.floating_point import guarded
from ..policy_iteration.algorithm_2 import DataOracle
from ..policy_iteration.dual_loop import iterate
from ..policy_iteration.options import DEFAULT_TOL, IterationOptions, Perturbation
from ..problem.inputs import arguments
from ..problem.inputs.public_call import with_shared_parameters
from ..problem.inputs.requirements import RequestedGamma, required_disk
from ..problem.inputs.signals import Integrands
from ..results.history import History
from ..results.output_feedback import OutputFeedback
from ..results.state_feedback import Gain, StateFeedback
from ..synthesis.output.truncation import Order
from ..synthesis.tuning.tuned_design import Specification
from .dataset import Lags, fit_problem, stated_cost
from .fitted import FittedProblem
from .learned_design import LearnedDesign
from .process_design import process_controller


@guarded
@with_shared_parameters
def learn_from_data(
    data: Data,
    gamma: float | None = None,
    *,
    relative_gamma: float | None = None,
    Q: ArrayLike,
    R: ArrayLike,
    N: ArrayLike | None = None,
    method: Literal["least-squares", "off-policy", "process", "identify"] = "least-squares",
    G: ArrayLike | Literal["controls"] | None = None,
    confidence: float | None = 0.95,
    robust: bool = False,
    lags: Lags = None,
    offset: bool = True,
    integral_action: Integrands = None,
    gain_margin: float | None = None,
    phase_margin: float | None = None,
    order: Order = None,
    progress: bool = False,
    K0: Gain | None = None,
    tol: float = DEFAULT_TOL,
    outer_iterations: int | None = None,
    inner_iterations: int | None = None,
    perturb_K: Perturbation = None,
    perturb_L: Perturbation = None,
    rng: arguments.Seed = None,
    name: str | None = None,
) -> StateFeedback | OutputFeedback:
    """Learn a risk-sensitive controller from trajectories, and say how far it can be trusted.

    With ``z = [x; u; w]``, the gains are the saddle point of ``zᵀΓ(P)z``, the paper's (40)::

        Γ(P) = [A B G]ᵀ P [A B G] + diag(Q, R, -γ²I)

    Algorithm 2 estimates Γ itself, by a regression on the products of z. The default estimates
    ``[A B G]``. The data is read once, in blocks. If it has no recorded disturbance, the residual
    of the fit is the disturbance, and ``GGᵀ`` is its covariance.

    With neither `gamma` nor `relative_gamma`, the data chooses the bound. The disturbance is then
    the fit's own error, so the gain is as robust as this data calls for, and tends to LQR's as the
    data grows. ``certificate.holds`` then means that the true loop is stable.

    Parameters
    ----------
    data : Trajectories, or a list or generator of them
        The recorded episodes.
    {bound}
    Q, R, N : array_like
        Weights on the measured signals and the controls, as in `leqg`. `N` is optional.
    method : {"least-squares", "off-policy", "process"}, optional
        ``"least-squares"`` fits ``[A B G]`` and solves that problem: directly, or by the dual loop
        if any of the keywords from `K0` on asks for an iteration. ``"identify"`` is its old name.
        ``"off-policy"`` is the paper's Algorithm 2, whose updates use no model. It needs at most
        32 states and inputs in all, and a recorded disturbance unless `gamma` is inf.
        ``"process"`` designs on the model that `identify` fits, which suits a step test. Its
        disturbances are the sensors' noise, and a white load at each control, as large as that
        control's range. It takes none of `robust`, `lags`, `offset` and the keywords of an
        iteration.
    G : array_like or "controls", optional
        Where the model is least sure, in place of the residual or a recorded disturbance: a matrix
        on the measured signals, or the fitted ``B``, summed over any lags. It needs a bound.
    confidence : float or None, optional
        The probability with which the certificate's statement is to be true. None skips the
        certificate and the checks on the log. The gain is still checked on the fitted model.
    robust : bool, optional
        If the certificate does not hold, move the gain until it does. With no bound, guard against
        as much more error of the fit as that takes. Not with `order`.
    lags : int or "auto", optional
        Treat the data's states as measured outputs, and build the state from the last `lags`
        of them and the controls in between. ``"auto"`` chooses up to 40, by BIC, or by AIC
        where BIC leaves the residuals correlated.
    offset : bool, optional
        Fit a constant term. The controller then acts on deviations from `operating_point`.
    integral_action : list of str or array_like, optional
        The measured signals to integrate, or a matrix on them. `Q` then covers the measured signals
        and the integrators. Not with ``"off-policy"``.
    {margins}
    {order}
    progress : bool, optional
        Show a progress bar while the data is read.
    {start}
    {schedule}
    {name}

    Returns
    -------
    StateFeedback, or with `order` or ``"process"`` an OutputFeedback
        Checked on the fitted `model`, with `operating_point`, `certificate` and `diagnostics`.

    Raises
    ------
    DataError
        If the data cannot support a design, or a robust one.
    InfeasibleError
        If no gain meets the bound on the fitted model, or none was found with those margins.
    ConvergenceError
        If the iteration fails, or its gain is not admissible on the fitted model.

    Warns
    -----
    LEQGWarning
        If the certificate does not hold, or a check on the log failed. The message says what is
        known of the loop, and what would help.

    See Also
    --------
    Trajectories, autotune, collect_data, dual_loop, hinf_initial_gain, identify

    Examples
    --------
    >>> plant = ct.ss(2, 1, 1, 0, dt=1)
    >>> data = lq.collect_data(plant, 5000, K=1.5, G=1, noise_cov=0.01, rng=0)
    >>> ctrl = lq.learn_from_data(data, 3, Q=1, R=1)
    >>> ctrl.K.round(1), ctrl.certificate.holds
    (array([[1.8]]), True)
    >>> short = lq.collect_data(plant, 60, noise_cov=1, episode_length=3, rng=0)
    >>> lq.learn_from_data(short, Q=1, R=1).certificate.status
    'holds'
    """
    arguments.choice(method, "method", ("least-squares", "off-policy", "process", "identify"))
    is_fitted, bound = method in ("least-squares", "identify"), None
    if not is_fitted or gamma is not None or relative_gamma is not None:
        bound = RequestedGamma.parse(gamma, relative_gamma)
    if G is not None and not (is_fitted and bound):
        raise ProblemError(
            'G needs method="least-squares" and a bound, such as relative_gamma=1.5. Otherwise the '
            "data says where the disturbance enters."
        )
    disk = required_disk(gain_margin, phase_margin)
    if confidence is not None:
        confidence = arguments.number(confidence, "confidence", below=1.0)
    elif robust:
        raise ProblemError("robust=True seeks a certificate, so it cannot have confidence=None.")
    options = IterationOptions.parse(
        tol, outer_iterations, inner_iterations, perturb_K, perturb_L, rng
    )
    order = arguments.count_or_auto(order, "order", least=0)
    if method == "off-policy" and integral_action is not None:
        raise ProblemError(
            'integral_action cannot be used with method="off-policy", which learns only about '
            'signals that were recorded. Use method="least-squares".'
        )
    if robust and order is not None:
        raise ProblemError(
            "robust=True cannot be used with order: it stops at the edge of what is certified, and "
            "a smaller controller would fall off it. Leave out one of them."
        )
    if method == "process":
        if robust or lags or not offset or K0 is not None or options != IterationOptions():
            raise ProblemError(
                'method="process" takes none of robust, lags, offset=False and the keywords of an '
                'iteration. Leave them out, or use method="least-squares".'
            )
        assert bound
        model, demands = ProcessModel(ArxModel.of(data, progress)), Specification(bound, disk)
        integrands, weight = stated_cost(model.log.labels, (Q, R, N), integral_action, order)
        return process_controller(model, integrands, weight, demands, confidence, order, name)
    fitted = fit_problem(
        data,
        bound,
        (Q, R, N),
        confidence,
        lags,
        bool(offset),
        method == "off-policy",
        progress,
        integral_action=integral_action,
        order=order,
        G=G,
    )

    def solve(problem: FittedProblem) -> tuple[Solution, History | None]:
        solver, gamma = problem.solver, problem.gamma
        # A trial with other lags has no use for K0.
        start = K0 if problem.fit is fitted.fit else None
        if problem.moments is not None:
            return iterate(
                solver, gamma, start, options, DataOracle(problem.moments, solver.problem, gamma)
            )
        if start is not None or options != IterationOptions():
            return iterate(solver, gamma, start, options)
        return solver.solve(gamma), None

    return LearnedDesign(bound, solve, disk, order, robust).controller(fitted, name)
