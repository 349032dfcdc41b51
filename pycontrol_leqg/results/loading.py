"""`load`."""

import math
from collections.abc import Callable
from dataclasses import replace

import control as ct

from ..bench import controller_file
from ..bench.operation import Operation, on_an_error
from ..errors import warn
from ..numerics.floating_point import guarded
from .certificate import Certificate
from .controller import Controller, labels_of
from .margins import Margins


class LoadedController(Controller):
    """A controller from a file. It has no plant, so it has no cost or closed loop."""

    def __init__(self, contents: controller_file.Contents) -> None:
        self._operation, self.pid = contents.operation, contents.pid
        point = None if contents.point is None else ct.OperatingPoint(*contents.point)
        #: As they were on the design's plant, if the file has them.
        self.margins, certificate = contents.margins and Margins(contents.margins), None
        if stored := contents.certificate:
            certificate = Certificate(*stored[:5], stored.margins and Margins(stored.margins))
        super().__init__(
            contents.matrices,
            contents.labels,
            contents.dt,
            None,
            contents.gamma,
            point,
            certificate,
        )
        # python-control lets a name with a dot be set, but not be given to a constructor.
        self.name = contents.name

    def operation(self) -> Operation | None:
        return self._operation

    def known_margins(self) -> Margins | None:
        return self.margins

    def _sampled(
        self, plain: ct.StateSpace, convert: Callable[[ct.StateSpace], ct.StateSpace]
    ) -> Controller:
        warn(
            "A loaded controller has no plant, so the sampled one is not checked, and takes no "
            "setpoint. Check it by lq.margins(plant.sample(dt), sampled), or sample before you "
            "save."
        )
        matrices = plain.A, plain.B, plain.C, plain.D
        stored = replace(self.contents(), name=plain.name, dt=plain.dt, labels=labels_of(plain))
        unchecked = replace(stored, gamma=math.inf, margins=None, certificate=None)
        return LoadedController(
            replace(unchecked, matrices=matrices, operation=on_an_error(matrices))
        )

    def __str__(self) -> str:
        return self.summary(
            "Controller from a file",
            f"gamma = {self.gamma:.6g}",
            self.margins.line() if self.margins else "",
        )


@guarded
def load(path: controller_file.FilePath) -> LoadedController:
    """Read a controller that its ``save`` method wrote. The file is data, and no code is run.

    Parameters
    ----------
    path : str or pathlib.Path

    Returns
    -------
    control.StateSpace
        With the same matrices, timebase and labels, and with ``gamma``, ``operating_point``,
        ``margins``, ``certificate``, ``pid``, ``runner``, ``save`` and ``to_c``.

    Raises
    ------
    DataError
        If the file is damaged, of another kind, from a newer release, or over 64 MiB.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lq.leqg(ct.ss(2, 1, 1, 0, dt=1), 3, Q=1, R=1, G=1).save(f"{folder}/c.json")
    ...     lq.load(f"{folder}/c.json").runner().step(1.0).round(3)
    array([-1.809])
    """
    return LoadedController(controller_file.read(path))
