"""One controller closed round every plausible plant, in the frequency domain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..numerics.matrices import Array
from ..problem.sensing import Matrices
from .plants.plausible import Plants

Indices = NDArray[np.intp]

# Working arrays are kept to about this many entries.
_CHUNK = 2**18


@dataclass(frozen=True)
class Feedback:
    """The controller Σₖ law[k] @ [y; u; c](t − k) = 0, and the cost output ``cost @ [y; u; c]``.

    c are its last `states` signals, which enter at lags 0 and 1 only.
    """

    law: Array
    cost: Array
    states: int = 0

    @classmethod
    def from_lags(
        cls, law: Array, on_integrators: Array, integrands: Array, cost: Array
    ) -> "Feedback":
        """A `law` on [y; u], with ``on_integrators @ c`` added, where c sums ``integrands @ y``."""
        (lags, m, size), added = law.shape, len(integrands)
        if not added:
            return cls(law, cost)
        whole = np.zeros((max(lags, 2), m + added, size + added))
        whole[:lags, :m, :size], whole[0, :m, size:] = law, on_integrators
        whole[0, m:, size:], whole[1, m:, size:] = np.eye(added), -np.eye(added)
        whole[1, m:, : size - m] = -integrands
        return cls(whole, cost, added)

    @classmethod
    def from_matrices(cls, controller: Matrices, cost: Array) -> "Feedback":
        """`cost` is on y, u and the integrators, which are the last states."""
        A, B, C, D = controller
        (m, p), n = D.shape, len(A)
        law = np.zeros((2, m + n, p + m + n))
        law[0, :, p:], law[0, :m, :p], law[0, :m, p + m :] = np.eye(m + n), -D, -C
        law[1, m:, :p], law[1, m:, p + m :] = -B, -A
        return cls(law, np.insert(cost, [p + m] * (p + m + n - cost.shape[1]), 0.0, axis=1), n)


class Loops:
    """Each plant's loop, as a change to the loop of the central one.

    In that loop, let noise e on y and a recorded w move the signals by Vₑ e + V_w w. A plant's
    error Δ adds ΔV to e, so its return difference is I − ΔVₑ.
    """

    def __init__(self, plants: Plants, feedback: Feedback) -> None:
        self.plants, self._law, self._cost = plants, feedback.law, feedback.cost
        self._p, self._own = len(plants.center), feedback.states
        self._closed = feedback.law.shape[2] - feedback.states

    def central_poles(self) -> np.ndarray:
        """The state is the memory's terms of [y; u], then the controller's last c."""
        law, p, size = self._law, self._p, self._closed
        shift = np.kron(self.plants.memory.shift(), np.eye(size))
        n, A = len(shift), np.pad(shift, (0, self._own))
        A[:p, :n] = self.plants.center[:, :, :size].reshape(p, -1)
        known, past = law[0, :, :p] @ A[:p], law[1:, :, :size].transpose(1, 0, 2)
        known[:, : past[0].size] += past.reshape(len(known), -1)
        known[:, n:] += law[1:, :, size:].sum(axis=0)
        A[np.r_[p:size, n : len(A)]] = -np.linalg.solve(law[0, :, p:], known)
        return np.linalg.eigvals(A)

    def everywhere(self, frequencies: Array) -> tuple[np.ndarray, Array]:
        """Every return difference's phase and log size, and every gain, as (plant, frequency)."""
        errors, p = self.plants.errors, self._p
        terms, signals, outputs = self._central(frequencies)
        regressors = np.einsum("ft,fsi->tsfi", terms, signals).reshape(errors[0, 0].size, -1)
        parts = []
        step = max(1, _CHUNK // (p * regressors.shape[1]))
        for first in range(0, len(errors), step):
            which = np.arange(first, min(first + step, len(errors)))
            # Real by complex, as one real product.
            flat = errors[which].reshape(len(which) * p, -1) @ np.ascontiguousarray(
                regressors
            ).view(float)
            added = flat.view(complex).reshape(len(which), p, len(frequencies), -1)
            parts.append(self._close(added.transpose(0, 2, 1, 3), outputs, which[:, None]))
        logs, gains = zip(*parts, strict=True)
        return np.concatenate(logs), np.concatenate(gains)

    def at(self, which: Indices, frequencies: Array) -> tuple[np.ndarray, Array]:
        """The same for plant ``which[i]`` at ``frequencies[i]``."""
        distinct, position = np.unique(frequencies, return_inverse=True)
        terms, signals, outputs = self._central(distinct)
        parts = []
        step = max(1, _CHUNK // self.plants.center.size)
        for first in range(0, len(which), step):
            plant, place = which[first : first + step], position[first : first + step]
            errors = (terms[place, None, None] @ self.plants.errors[plant])[:, :, 0]
            parts.append(self._close(errors @ signals[place], outputs[place], plant))
        logs, gains = zip(*parts, strict=True)
        return np.concatenate(logs), np.concatenate(gains)

    def log_gain_slopes(self, which: Indices, frequencies: Array) -> Array:
        """For those pairs, the derivative of the logarithm of the gain by the law."""
        plants, p = self.plants, self._p
        terms = plants.memory.response(frequencies)
        model = np.einsum("ft,fpts->fps", terms, plants.center + plants.errors[which])
        inverse = np.linalg.inv(self._equations(model, frequencies))
        entry = model[:, :, self._closed :] if plants.noise is None else plants.noise[which]
        signals = inverse[:, :, :p] @ entry
        left, gains, right = np.linalg.svd(self._cost @ signals)
        sight = np.einsum("fz,fzm->fm", left[:, :, 0].conj(), self._cost @ inverse[:, :, p:])
        motion = np.einsum("fsi,fi->fs", signals, right[:, 0].conj()) / gains[:, :1]
        return -np.einsum("fk,fm,fs->fkms", self._delays(frequencies), sight, motion).real

    def _delays(self, frequencies: Array) -> np.ndarray:
        return np.exp(-1j * np.outer(frequencies, np.arange(len(self._law))))

    def _equations(self, model: np.ndarray, frequencies: Array) -> np.ndarray:
        """The matrix that takes [y; u; c] to what drives the plant and the controller."""
        own = ((0, 0), (0, 0), (0, self._own))
        plant = np.pad(np.eye(self._p, self._closed) - model[:, :, : self._closed], own)
        return np.concatenate(
            [plant, np.tensordot(self._delays(frequencies), self._law, 1)], axis=1
        )

    def _central(self, frequencies: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' responses; [Vₑ V_w] with rows [y; u; w]; and the same for the cost output."""
        p, closed, size = self._p, self._closed, self.plants.center.shape[2]
        terms = self.plants.memory.response(frequencies)
        model = np.tensordot(terms, self.plants.center, (1, 1))
        from_noise = np.linalg.inv(self._equations(model, frequencies))[:, :, :p]
        signals = np.zeros((len(frequencies), size, p + size - closed), dtype=complex)
        loop = np.concatenate([from_noise, from_noise @ model[:, :, closed:]], axis=2)
        signals[:, :closed], signals[:, closed:, p:] = loop[:, :closed], np.eye(size - closed)
        return terms, signals, self._cost @ loop

    def _gains(self, response: np.ndarray) -> Array:
        if response.shape[-1] == 1:
            return np.linalg.norm(response[..., 0], axis=-1)
        gram = response.conj().swapaxes(-1, -2) @ response
        return np.sqrt(np.linalg.eigvalsh(gram)[..., -1])

    def _close(
        self, added: np.ndarray, outputs: np.ndarray, which: Indices
    ) -> tuple[np.ndarray, Array]:
        p, noise = self._p, self.plants.noise
        difference = np.eye(p) - added[..., :p]
        drive = added[..., p:] if noise is None else noise[which]
        if p == 1:
            log, response = np.log(difference[..., 0, 0]), outputs[..., :p] * (drive / difference)
        else:
            sign, size = np.linalg.slogdet(difference)
            log = size + 1j * np.angle(sign)
            response = outputs[..., :p] @ np.linalg.solve(difference, drive)
        if noise is None:
            response += outputs[..., p:]
        return log, self._gains(response)
