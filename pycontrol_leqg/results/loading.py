"""`load`."""

import control as ct

from ..bench import controller_file
from ..bench.operation import Operation
from ..numerics.floating_point import guarded
from .certificate import Certificate
from .controller import Controller


class LoadedController(Controller):
    """A controller from a file. It has no plant, so it has no cost or closed loop."""

    def __init__(self, contents: controller_file.Contents) -> None:
        self._operation = contents.operation
        point = None if contents.point is None else ct.OperatingPoint(*contents.point)
        super().__init__(
            contents.matrices,
            contents.labels,
            contents.dt,
            None,
            contents.gamma,
            point,
            None if contents.certificate is None else Certificate(*contents.certificate),
        )
        # python-control lets a name with a dot be set, but not be given to a constructor.
        self.name = contents.name

    def operation(self) -> Operation | None:
        return self._operation

    def __str__(self) -> str:
        return self.summary("Controller from a file", f"gamma = {self.gamma:.6g}")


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
        ``certificate``, ``runner`` and ``save``.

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
