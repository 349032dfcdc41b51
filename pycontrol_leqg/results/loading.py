"""`load`: a controller from its file."""

from ..deploy import controller_file
from ..numerics.floating_point import guarded
from .controller import Controller


@guarded
def load(path: controller_file.FilePath) -> Controller:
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
    return Controller.from_contents(controller_file.read(path))
