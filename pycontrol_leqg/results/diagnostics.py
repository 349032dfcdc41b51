"""The diagnostics of a fit: its residuals, its excitation, and the findings on its log."""

import math
import textwrap
from dataclasses import dataclass

import control as ct

from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..plotting import Panels, plot_fit

# Whiteness is rejected only when it is plainly false.
SIGNIFICANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Finding:
    """A failed check, with its `name`, and sentences on it and its remedy.

    If it `misleads`, no model of the log can be trusted. Otherwise the true gain of each control
    may be the fitted one times anything in its row of `gains`.
    """

    name: str
    text: str
    misleads: bool = False
    gains: Array | None = None


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """The outcome of the test on `tested` residuals, with a stretch of the fit to show.

    `strongest` is a phrase that names the most significant correlation.
    """

    p_value: float
    strongest: str
    tested: int
    names: tuple[str, ...]
    measured: Array
    predicted: Array
    autocorrelation: Array


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Checks on the data behind a learned controller.

    Attributes
    ----------
    samples : int
        The number of steps that were fitted.
    lags : int
        The number of lags in the state; 1 for plain state feedback. Where the design is on a
        process model, all but `findings` describe the ARX model that it was compared with.
    excitation : dict of str to float
        For each signal, the share of its standard deviation that no other regressor explains.
        Near 0, its effect is hard to tell from theirs.
    whiteness : float
        The p-value of the hypothesis that the residuals are uncorrelated with past residuals and
        past inputs. NaN if no episode is long enough to test that.
    white : bool
        Whether `whiteness` is at least 0.001.
    findings : tuple of str
        The checks on the log that failed, and empty for a sound one: "no answer", "unknown start",
        "misfit", "no excitation", "smoothed or late", "interpolated", "sensor fault", "hidden
        state", "tone", "nonlinear" or "changing gain". Printing says what to do about each.

    Examples
    --------
    >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 2000, G=1, noise_cov=0.1, rng=0)
    >>> diagnostics = lq.learn_from_data(data, 3, Q=1, R=1).diagnostics
    >>> diagnostics.samples, diagnostics.white
    (2000, True)
    """

    samples: int
    lags: int
    excitation: dict[str, float]
    residuals: ResidualTest
    failed_checks: tuple[Finding, ...] = ()

    @property
    def findings(self) -> tuple[str, ...]:
        return tuple(finding.name for finding in self.failed_checks)

    @property
    def finding_texts(self) -> str:
        return " ".join(finding.text for finding in self.failed_checks)

    @property
    def whiteness(self) -> float:
        return self.residuals.p_value

    @property
    def white(self) -> bool:
        return self.whiteness >= SIGNIFICANCE

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw a stretch of the one-step fit, and the residuals' autocorrelation.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Two for each measured signal. The default is a new figure.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> data = lq.collect_data(ct.ss(0.9, 1, 1, 0, dt=1), 500, G=1, noise_cov=0.1, rng=0)
        >>> lq.learn_from_data(data, 3, Q=1, R=1).diagnostics.plot().axes.shape
        (1, 2)
        """
        test, verdict = self.residuals, "white" if self.white else "not white"
        return plot_fit(
            test.names,
            test.measured,
            test.predicted,
            test.autocorrelation,
            test.tested,
            verdict,
            ax,
        )

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {share:.2g}" for name, share in self.excitation.items())
        verdict = "white" if self.white else f"correlated, not white: {self.residuals.strongest}"
        verdict += f" (p = {self.whiteness:.2g})"
        if math.isnan(self.whiteness):
            verdict = "not tested, as no episode has two of them"
        lines = [
            f"Fitted {self.samples} samples with {self.lags} lag(s).",
            f"Excitation (the share of each signal that is its own): {shares}.",
            f"Residuals: {verdict}.",
            *(f"Finding, {finding.name}: {finding.text}" for finding in self.failed_checks),
        ]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)

    __repr__ = __str__
