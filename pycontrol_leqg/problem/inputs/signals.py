"""The names of a plant's signals, and the choice of its controls among its inputs."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import ProblemError
from ...numerics.matrices import Array
from . import arguments

Indices = int | str | slice | Sequence[int | str] | None

TWO_WAYS = (
    "Say where the disturbance enters in exactly one of two ways: as a matrix, G=..., with every "
    "input of the plant a control; or as inputs of the plant, with ncon=... or "
    "control_indices=... to pick out the controls."
)


@dataclass(frozen=True)
class Labels:
    """Signal names. The problem's state is `measured` followed by the controller's `memory`."""

    measured: tuple[str, ...]
    controls: tuple[str, ...]
    disturbances: tuple[str, ...]
    memory: tuple[str, ...] = ()


@lru_cache(maxsize=32)
def numbered(prefix: str, size: int) -> tuple[str, ...]:
    return tuple(f"{prefix}[{i}]" for i in range(size))


def measured_labels(
    states: Sequence[str], outputs: Sequence[str], outputs_are_states: bool
) -> tuple[str, ...]:
    """Return the controller's input names, chosen so that `control.interconnect` finds them."""
    unnamed = tuple(states) == numbered("x", len(states))
    return legal_labels(outputs if unnamed and outputs_are_states else states)


def legal_labels(names: Sequence[str]) -> tuple[str, ...]:
    """Make names distinct, and free of the dot that python-control keeps for ``system.signal``."""
    as_typed = set(names)
    if len(as_typed) == len(names) and "." not in "".join(names):
        return tuple(names)
    labels: dict[str, None] = {}
    for name in names:
        label = name.replace(".", "_")
        while label in labels or (label != name and label in as_typed):
            label += "_"
        labels[label] = None
    return tuple(labels)


def plant_labels(
    sys: ct.NonlinearIOSystem, controls: list[int], others: list[int], G: Array | None
) -> Labels:
    if isinstance(sys, ct.StateSpace):
        ones = sys.C.diagonal().tolist().count(1)
        whole = sys.noutputs == sys.nstates == ones == np.count_nonzero(sys.C)
        outputs_are_states = whole and not np.count_nonzero(sys.D)
    else:
        outputs_are_states = sys.outfcn is None
    inputs = sys.input_labels
    return Labels(
        measured_labels(sys.state_labels, sys.output_labels, outputs_are_states),
        tuple(inputs[i] for i in controls),
        tuple(inputs[i] for i in others) if G is None else numbered("w", G.shape[1]),
    )


def split_inputs(
    labels: Sequence[str], ncon: int | None, control_indices: Indices
) -> tuple[list[int], list[int]]:
    """Return the positions of the controls, and of the other inputs."""
    everything = list(range(len(labels)))
    if ncon is not None and control_indices is not None:
        raise ProblemError("Give ncon or control_indices, not both.")
    if ncon is not None:
        if arguments.count(ncon, "ncon") > len(labels):
            raise ProblemError(f"ncon is {ncon}, but there are only {len(labels)} inputs.")
        controls = everything[-ncon:]
    elif control_indices is None:
        controls = everything
    else:
        controls = _positions(labels, control_indices)
    if not controls:
        raise ProblemError("There is no control input: at least one input must be a control.")
    return controls, sorted(set(everything) - set(controls))


def _positions(labels: Sequence[str], selection: Indices) -> list[int]:
    size = len(labels)
    if isinstance(selection, slice):
        return list(range(size))[selection]
    if isinstance(selection, int | np.integer):
        # As in create_statefbk_iosystem, an integer counts inputs: the first k, or the last −k.
        if not 0 < abs(selection) <= size:
            raise ProblemError(
                f"An integer control_indices counts inputs, of which there are {size}. "
                f"For the one input at that index, pass [{selection}]."
            )
        return list(range(selection) if selection > 0 else range(size + selection, size))
    positions = []
    for item in np.atleast_1d(np.array(selection, dtype=object)):
        if isinstance(item, str) and item in labels:
            positions.append(labels.index(item))
        elif isinstance(item, numbers.Integral) and -size <= int(item) < size:
            positions.append(int(item) % size)
        else:
            raise ProblemError(f"control_indices has {item!r}, but the inputs are {list(labels)}.")
    if len(set(positions)) < len(positions):
        raise ProblemError(f"control_indices names an input twice: {selection!r}.")
    return positions


def disturbance_matrix(G: ArrayLike | None, states: int, others: list[int]) -> Array | None:
    """Return the keyword `G` as a matrix, if it was given. A scalar multiplies the identity."""
    if G is None:
        return None
    if others:
        raise ProblemError(f"The disturbance is given twice. {TWO_WAYS}")
    if isinstance(G, np.ndarray) and G.ndim == 2:
        arguments.require_few_signals(sum(G.shape))
    array = arguments.real_array(G, "G")
    if array.ndim == 0:
        return array * np.eye(states)
    return arguments.shaped(array, "G", states, None, "a row for each state")


Integrands = ArrayLike | str | Sequence[str] | None


def integrated_signals(
    integral_action: Integrands, measured: Sequence[str], controls: int
) -> Array:
    """Return `integral_action` as a matrix on the measured signals, from one or from names."""
    names = integrand_names(integral_action, measured, "measured signals")
    if names is None:
        layout = "a column for each measured signal"
        given = cast(ArrayLike, integral_action)
        integrands = arguments.matrix(given, "integral_action", None, len(measured), layout)
    else:
        integrands = np.eye(len(measured))[[measured.index(name) for name in names]]
    if len(integrands) > controls:
        raise ProblemError(
            f"integral_action makes {len(integrands)} integrators, but {controls} control(s) can "
            f"hold only {controls} signal(s) at a set point. Integrate fewer."
        )
    return integrands


def integrand_names(
    integral_action: Integrands, labels: Sequence[str], kind: str
) -> list[str] | None:
    """Return the `labels` that `integral_action` names, or None if it is a matrix."""
    given = np.ravel(np.array(integral_action, dtype=object))
    if not (given.size and all(isinstance(item, str) for item in given)):
        return None
    names = [name if name in labels else name.strip().replace(".", "_") for name in given]
    if not set(names) <= set(labels) or len(set(names)) < len(names):
        raise ProblemError(
            f"integral_action has {names}, but must name different {kind}, of {list(labels)}."
        )
    return names


def system_name(name: object) -> str | None:
    if name is not None and not (isinstance(name, str) and "." not in name):
        raise ProblemError(f"name must be text without a dot, not {name!r}.")
    return name


def readable(label: str) -> str:
    """Return a signal's name for print. That of a numbered column would read as a number."""
    return f"column_{label}" if label.isdigit() else label
