"""Recorded signals, as the learning functions take them."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, warn
from ..numerics.floating_point import guarded
from ..numerics.matrices import Array
from ..plotting import Panels, plot_log
from ..problem.inputs import arguments, signals
from ..problem.inputs.signals import Indices, Labels
from .episode import Episode, require_few_signals
from .interpolation import warn_if_interpolated
from .reading import clock
from .reading.files import read_columns
from .reading.frames import read_log
from .timeline import span, traces

Columns = str | Sequence[Hashable]
#: The column at which each episode starts, with its `Episode.gap`.
Starts = Mapping[int, int | None]

_KINDS = ("states", "inputs", "disturbances")
# What `control.create_statefbk_iosystem` calls the desired state, control and output.
_REFERENCE = re.compile(r"(xd|ud|r)\[\d+\]")
# With up to this many inputs, even a short episode is taken to be the way round that it was given.
_USUAL_INPUTS = 4


class Trajectories:
    """Recorded states, controls and (optionally) disturbances.

    The constructor takes one episode. `from_frame` and `from_response` may find several; the
    arrays then hold them end to end, and iterating yields them one by one. Wherever data is
    taken, a list or a generator of `Trajectories` is taken too.

    Parameters
    ----------
    states, inputs : array_like
        Shaped (signals, time), or (time, signals) where the shapes leave no doubt. `states` has
        as many samples as `inputs`, or one more. Arrays and memory maps are viewed, not copied.
    disturbances : array_like, optional
        The disturbance `w`, if it was recorded, with as many samples as `inputs`.
    dt : float or True, optional
        The sampling period. True leaves it unspecified.
    full_state : bool, optional
        True says that `states` are the plant's whole state, measured without noise. The
        certificate then looks for no hidden memory, so a short record is enough for it.
    initial_inputs : float or array_like, optional
        The controls under which the plant rested before the first row, as when logging starts with
        the step. By default the log alone says how the plant started.
    inputs_first : bool, optional
        True if each row's control was applied a period before that row's measurement: set, wait,
        measure, print. `inputs` then starts with the second row's, which follows the first state.

    Attributes
    ----------
    states, inputs, disturbances : ndarray
        Read-only, shaped (signals, time). `disturbances` is None if there are none.
    dt : float or True
    full_state : bool
    state_labels, input_labels, disturbance_labels : list of str

    See Also
    --------
    collect_data, learn_from_data

    Examples
    --------
    >>> lq.Trajectories(np.zeros((101, 2)), np.zeros(100), dt=0.1)
    <Trajectories: 100 samples of x[0], x[1], u[0] in 1 episode(s), dt = 0.1>
    """

    @guarded
    def __init__(
        self,
        states: ArrayLike,
        inputs: ArrayLike,
        disturbances: ArrayLike | None = None,
        *,
        dt: float | bool | None = True,
        full_state: bool = False,
        initial_inputs: ArrayLike | None = None,
        inputs_first: bool = False,
    ) -> None:
        given = [states, inputs] if disturbances is None else [states, inputs, disturbances]
        arrays = _oriented([_view(*pair) for pair in zip(given, _KINDS, strict=False)])
        self.states, self.inputs = arrays[:2]
        self.disturbances = arrays[2] if arrays[2:] and len(arrays[2]) else None
        self.dt = True if dt is None or dt is True else arguments.number(dt, "dt")
        if not (len(self.states) and len(self.inputs)):
            raise DataError("The data needs at least one state and one input.")
        sizes = [*map(len, arrays), 0]
        self._labels = Labels(*map(signals.numbered, "xuw", sizes))
        self.full_state = arguments.flag(full_state, "full_state")
        self._starts: Starts = {0: None}
        self._input_starts: Sequence[int] = [0]
        self._earlier_controls: Sequence[Array | None] = [None]
        # A memory map is checked as it is read, so that it is read only once.
        if not any(isinstance(array, np.memmap) for array in given):
            self._joined().require_finite()
        self._align(initial_inputs, inputs_first)

    def _align(self, initial_inputs: ArrayLike | None, inputs_first: bool) -> None:
        initial, m = None, len(self.inputs)
        if initial_inputs is not None:
            initial = arguments.real_array(initial_inputs, "initial_inputs").ravel()
            if len(initial) not in (1, m):
                raise DataError(
                    f"initial_inputs must be a number, or one for each of the {m} control(s)."
                )
            initial = initial * np.ones(m)
        if arguments.flag(inputs_first, "inputs_first") or initial is not None:
            parts = [one.aligned(initial, inputs_first) for one in episodes_of(self)]
            vars(self).update(vars(concatenated(parts)))

    @property
    def state_labels(self) -> list[str]:
        return list(self._labels.measured)

    @property
    def input_labels(self) -> list[str]:
        return list(self._labels.controls)

    @property
    def disturbance_labels(self) -> list[str]:
        return list(self._labels.disturbances)

    @classmethod
    @guarded
    def from_frame(
        cls,
        frame: Any,
        *,
        states: Columns | None = None,
        inputs: Columns,
        outputs: Columns | None = None,
        disturbances: Columns | None = None,
        time: Hashable | None = None,
        dt: float | None = None,
        time_unit: str | None = None,
        resample: bool = False,
        initial_inputs: ArrayLike | None = None,
        inputs_first: bool = False,
    ) -> Trajectories:
        """Take signals from the columns of a table.

        Each outer key of a ``pandas.concat(runs, keys=...)`` is an episode.
        A missing value, a dropped sample or a restart of the clock splits the log into episodes,
        with one warning. Names match whatever their case and surrounding spaces. They become the
        signal labels, with ``_`` for any dot, which python-control does not allow.

        Parameters
        ----------
        frame : pandas, polars or pyarrow table, or mapping of columns
        outputs, inputs, disturbances : str or list of str
            The columns of the measured signals, the controls and any recorded disturbances.
        states : str or list of str
            Another name for `outputs`. Give one of the two.
        time : str, optional
            The column (or index) of seconds, datetimes or timedeltas, which sets `dt`. By
            default an index of times is used, if there is one.
        dt : float, optional
            The sampling period, where there are no time stamps.
        time_unit : {"s", "ms", "us", "ns", "min", "h", "d"}, optional
            That of the numbers in `time`. `dt` is always in seconds.
        resample : bool, optional
            Put a log with an uneven clock on an even one: `dt`, or else the usual period of its
            slowest sensor. Each column is taken on its own stamps: the measured signals are
            interpolated, and the inputs held. A pause of over ten periods still splits the log.
            A `dt` that is shorter than a sensor's period is lengthened, with a warning.
        initial_inputs, inputs_first : optional
            As in `Trajectories`. The plant rested before each run, if there are several.

        Returns
        -------
        Trajectories

        Raises
        ------
        DataError
            If the table was misread. The message names the `read_csv` option that mends it.

        Examples
        --------
        >>> log = {"t": [0.0, 0.5, 1.0], " Temp": [20, 21, 23], "heat": [1, 1, 0]}
        >>> lq.Trajectories.from_frame(log, outputs="temp", inputs="heat", time="t")
        <Trajectories: 3 samples of temp, heat in 1 episode(s), dt = 0.5>
        """
        groups = _named_columns(states, outputs, inputs, disturbances)
        period = None if dt is None or dt is True else arguments.number(dt, "dt")
        columns = list(itertools.chain(*groups))
        require_few_signals(len(columns))
        interpolated = len(groups[0]) if resample else 0
        values, starts, period = read_log(frame, columns, time, period, time_unit, interpolated)
        labels = iter(signals.legal_labels([str(name).strip() for name in columns]))
        names = (tuple(itertools.islice(labels, len(group))) for group in groups)
        y, u, w = np.split(values, np.cumsum([len(group) for group in groups[:2]]))
        data = assemble(Episode(y, u, w, period or True, Labels(*names)), starts, cls)
        data._align(initial_inputs, inputs_first)
        return data

    @classmethod
    @guarded
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        states: Columns | None = None,
        inputs: Columns,
        outputs: Columns | None = None,
        disturbances: Columns | None = None,
        time: Hashable | None = None,
        dt: float | None = None,
        time_unit: str | None = None,
        decimal: str | None = None,
        resample: bool = False,
        initial_inputs: ArrayLike | None = None,
        inputs_first: bool = False,
    ) -> Trajectories:
        """Take signals from a text table, a workbook or a ``.mat`` file, as `from_frame` does.

        It finds the encoding, the separator, the decimal mark and the header. It skips titles,
        units, comments, and a serial monitor's stray first and last lines.

        Parameters
        ----------
        path : str or pathlib.Path
            Of at most 64 MiB, once it is unpacked. A workbook needs openpyxl, and its first sheet
            that has the columns is read.
        outputs, states, inputs, disturbances, time : str or int, or lists of them
            Columns, by name or by their number from 0. In a ``.mat`` file a name is a vector or a
            struct's field, and a number is a column of the file's one matrix.
        dt, time_unit, resample, initial_inputs, inputs_first : optional
            As in `from_frame`.
        decimal : {".", ","}, optional
            Needed only where the numbers do not show it, as with 1,234.

        Returns
        -------
        Trajectories

        Raises
        ------
        DataError
            If the file is ambiguous or damaged. The message names the line.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "run.csv")
        ...     _ = path.write_text("Oven\\nt;T;pwm\\n0;20,5;0\\n500;21,0;9\\n1000;23,5;9\\n")
        ...     lq.Trajectories.from_file(path, outputs="T", inputs="pwm", time=0, time_unit="ms")
        <Trajectories: 3 samples of T, pwm in 1 episode(s), dt = 0.5>
        """
        arguments.choice(decimal, "decimal", (".", ",", None))
        groups = _named_columns(states, outputs, inputs, disturbances)
        require_few_signals(sum(map(len, groups)))
        table = read_columns(path, list(itertools.chain(*groups)), time, decimal)
        y, u, w = groups
        return cls.from_frame(
            table,
            states=y,
            inputs=u,
            disturbances=w,
            time=time,
            dt=table.period if dt is None and time is None else dt,
            time_unit=time_unit,
            resample=resample,
            initial_inputs=initial_inputs,
            inputs_first=inputs_first,
        )

    @classmethod
    @guarded
    def from_response(
        cls,
        response: ct.TimeResponseData,
        *,
        ncon: int | None = None,
        control_indices: Indices = None,
    ) -> Trajectories:
        """Take signals from a python-control simulation, one episode for each trace.

        Parameters
        ----------
        response : control.TimeResponseData
            Of a discrete-time system, at its own period. Any other simulation interpolates its
            inputs, where a controller would hold them, and gets a warning if its states show it.
            Its states are taken, with `full_state` set.
            From a loop of `control.create_statefbk_iosystem`, the plant's own signals are taken.
        ncon, control_indices : optional
            Which inputs are controls, as in `leqg`. The others are recorded disturbances.

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> response = ct.forced_response(ct.ss(0.5, 1, 1, 0, dt=0.1), U=np.ones(5))
        >>> lq.Trajectories.from_response(response)
        <Trajectories: 5 samples of y[0], u[0] in 1 episode(s), dt = 0.1>
        """
        if not isinstance(response, ct.TimeResponseData):
            raise DataError(
                f"from_response takes a TimeResponseData, not {type(response).__name__}."
            )
        if response.u is None or not response.ninputs:
            raise DataError("The response has no inputs. Simulate with control.forced_response.")
        y, u = np.asarray(response.y), np.asarray(response.u)
        outputs = response.output_labels or signals.numbered("y", response.noutputs)
        has_states = response.x is not None and response.nstates > 0
        if not has_states:
            x, measured = y, tuple(outputs)
        else:
            x = np.asarray(response.x)
            states = response.state_labels or signals.numbered("x", response.nstates)
            measured = signals.measured_labels(states, outputs, np.array_equal(x, y))
        names = list(response.input_labels or signals.numbered("u", response.ninputs))
        if count := _controls_among_outputs(names, outputs, ncon, control_indices):
            # The references are no inputs of the plant, and the loop's states not all its own.
            loads = [at for at, name in enumerate(names) if not _REFERENCE.fullmatch(name)]
            x, measured, has_states = y[:-count], tuple(outputs[:-count]), False
            u, names = np.concatenate([u[loads], y[-count:]]), [names[at] for at in loads]
            names, ncon, control_indices = [*names, *outputs[-count:]], count, None
        controls, others = signals.split_inputs(names, ncon, control_indices)
        period, regular = clock.sampling(np.diff(response.t).astype(float), "The response's time")
        if not regular.all():
            raise DataError("The response's time points must be evenly spaced.")
        x, u = x.reshape(len(measured), -1), u.reshape(len(names), -1)
        labels = Labels(measured, *(tuple(names[i] for i in part) for part in (controls, others)))
        starts = dict.fromkeys(range(0, x.shape[1], len(response.t)))
        joined = Episode(x.copy(), u[controls], u[others], period, labels)
        data = assemble(joined, starts, cls)
        joined.require_finite()
        data.full_state = has_states and not warn_if_interpolated(episodes_of(data))
        return data

    @guarded
    def between(self, start: float | None = None, stop: float | None = None) -> Trajectories:
        """Take the rows from the time `start` until just before `stop`.

        Parameters
        ----------
        start, stop : float, optional
            Counted from the first row, as in `plot`: in seconds, or in rows if there is no `dt`.
            The defaults are the ends of the log.

        Returns
        -------
        Trajectories

        Examples
        --------
        >>> lq.Trajectories(np.zeros(100), np.zeros(100), dt=0.5).between(10, 30)
        <Trajectories: 40 samples of x[0], u[0] in 1 episode(s), dt = 0.5>
        """
        low, high = (
            end if time is None else arguments.number(time, name, -math.inf, infinite=True)
            for time, name, end in ((start, "start", 0.0), (stop, "stop", math.inf))
        )
        return concatenated(span(episodes_of(self), low, high), type(self))

    @guarded
    def plot(self, ax: Panels = None) -> ct.ControlPlot:
        """Draw each signal against time. A gap is shaded, and a dotted line starts an episode.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One for each signal. The default is a new figure. With over eight signals, there is one
            for the measured signals, and one for the inputs.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> lq.Trajectories(np.zeros(100), np.ones(100)).plot().axes.shape
        (2, 1)
        """
        episodes = list(episodes_of(self))
        groups = [traces(episodes, (one.arrays[k] for one in episodes)) for k in range(3)]
        names = self.state_labels, self.input_labels, self.disturbance_labels
        return plot_log(groups, names, self.dt is not True, ax)

    def _joined(self) -> Episode:
        """Return all the episodes, end to end."""
        nothing = np.empty((0, self.inputs.shape[1]))
        disturbances = nothing if self.disturbances is None else self.disturbances
        arrays = self.states, self.inputs, disturbances
        return Episode(*arrays, self.dt, self._labels, full_state=self.full_state)

    def __iter__(self) -> Iterator[Trajectories]:
        return (assemble(episode, kind=type(self)) for episode in episodes_of(self))

    def __repr__(self) -> str:
        names = ", ".join(self.state_labels + self.input_labels + self.disturbance_labels)
        return (
            f"<Trajectories: {self.inputs.shape[1]} samples of {names} in "
            f"{len(self._starts)} episode(s), dt = {self.dt}>"
        )


Data = Trajectories | Iterable["Data"]


def assemble(
    joined: Episode, starts: Starts | None = None, kind: type[Trajectories] = Trajectories
) -> Trajectories:
    """Make `Trajectories` from episodes that lie end to end, and begin at `starts`."""
    data = kind.__new__(kind)
    data.states, data.inputs, disturbances = map(_view, joined.arrays, _KINDS)
    data.disturbances = disturbances if len(disturbances) else None
    data.dt, data._labels, data._starts = joined.dt, joined.labels, starts or {0: None}
    data.full_state, data._input_starts = joined.full_state, list(data._starts)
    data._earlier_controls = [joined.earlier_controls] + [None] * (len(data._starts) - 1)
    return data


def concatenated(parts: Sequence[Episode], kind: type[Trajectories] = Trajectories) -> Trajectories:
    """Lay episodes end to end. Each may have one more state than it has inputs."""
    if len(parts) == 1:
        return assemble(parts[0], kind=kind)
    y, u, w = map(np.hstack, zip(*(part.arrays for part in parts), strict=True))
    states, inputs = np.cumsum(
        [(0, 0), *((e.measured.shape[1], e.controls.shape[1]) for e in parts)], 0
    )[:-1].T
    starts = dict(zip(states.tolist(), (part.gap for part in parts), strict=True))
    data = assemble(replace(parts[0], measured=y, controls=u, disturbances=w), starts, kind)
    data._input_starts = inputs.tolist()
    data._earlier_controls = [part.earlier_controls for part in parts]
    return data


def episodes_of(data: Trajectories) -> Iterator[Episode]:
    joined = data._joined()
    spans = (itertools.pairwise([*starts, None]) for starts in (data._starts, data._input_starts))
    details = data._starts.values(), data._earlier_controls
    for states, inputs, gap, earlier in zip(*spans, *details, strict=True):
        part = joined.part(inputs[0] or 0, inputs[1], gap)
        yield replace(part, measured=joined.measured[:, slice(*states)], earlier_controls=earlier)


def _controls_among_outputs(
    inputs: Sequence[str], outputs: Sequence[str], ncon: int | None, control_indices: Indices
) -> int:
    """Count the controls among the last outputs of a `control.create_statefbk_iosystem` loop."""
    if control_indices is not None or not any(map(_REFERENCE.fullmatch, inputs)):
        return 0
    desired = sum(name.startswith("ud[") for name in inputs)
    count = desired or sum(bool(re.fullmatch(r"u\[\d+\]", name)) for name in outputs)
    if not count and any(name.startswith("xd[") for name in inputs):
        count = arguments.count(ncon, "For a closed loop, ncon")
    if count >= len(outputs):
        raise DataError(
            f"The inputs {list(inputs)} are a loop's references, and its outputs do not end with "
            "the controls. Pass the plant's signals: Trajectories(states, controls, dt=dt)."
        )
    return count


def _named_columns(
    states: Columns | None, outputs: Columns | None, inputs: Columns, disturbances: Columns | None
) -> list[list[Hashable]]:
    if states is not None and outputs is not None:
        raise DataError("Give outputs or states, not both: each names the measured signals.")
    groups = [
        _as_list(one) for one in (outputs if states is None else states, inputs, disturbances)
    ]
    if not (groups[0] and groups[1]):
        raise DataError("Name at least one column in outputs (or states), and one in inputs.")
    return groups


def _as_list(columns: Columns | None) -> list[Hashable]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int) else list(columns)


def _view(values: ArrayLike, kind: str) -> Array:
    """Return a read-only matrix. Numbers keep their type, as converting would load a memory map."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{kind} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise DataError(
            f"{kind} must be real numbers shaped (signals, time), but is {array.dtype} with shape "
            f"{array.shape}. Give several episodes as a list of Trajectories."
        )
    array = np.atleast_2d(array).view()
    array.flags.writeable = False
    return array


def _oriented(arrays: list[Array]) -> list[Array]:
    """Turn each array to (signals, time)."""

    def agree(reading: Sequence[Array]) -> bool:
        states, *others = (array.shape[1] for array in reading)
        return len(set(others)) == 1 and states - others[0] in (0, 1)

    turned = [array.T if len(array) > array.shape[1] else array for array in arrays]
    # If the arrays fit either way round, take them as given, unless that means far too many
    # signals.
    if agree(turned) and (not agree(arrays) or turned[1].shape[1] > sum(map(len, turned))):
        return turned
    shapes = ", ".join(f"{kind} {array.shape}" for kind, array in zip(_KINDS, arrays, strict=False))
    if agree(arrays):
        # One more state than inputs is how a rollout looks, and seldom an accident.
        is_rollout = arrays[0].shape[1] > arrays[1].shape[1] > _USUAL_INPUTS
        is_long = turned[1].shape[1] > max(arrays[1].shape[1], _USUAL_INPUTS)
        if agree(turned) and is_long and not is_rollout:
            warn(
                f"The shapes {shapes} can be read either way round. They were read as (signals, "
                f"time), so as {len(arrays[0])} states. If the rows are time, transpose them."
            )
        return arrays
    raise DataError(
        f"The numbers of samples do not match: {shapes}. Arrays are (signals, time), and states "
        "has as many samples as inputs, or one more."
    )
