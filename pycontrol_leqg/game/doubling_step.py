"""A Riccati equation in standard form, and the maps that keep its solution."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics import dense
from ..numerics.dense import congruence, symmetric_product
from ..numerics.matrices import Array, plus_identity, symmetric_part
from .stein import CAYLEY_SHARE, flush_tiny, rate_of

# Real plants have few inputs. From this many states it pays to keep S as thin factors.
_THIN_FROM_STATES = 48
# Their width doubles at each step, and stops paying at this share of the states.
_THIN_SHARE = 0.5
# A shift that magnifies the resolvent by more than this is too near a pole to invert by itself.
_NEAR_A_POLE = 2e4
# Poles within this distance of z = 1 are worth spreading.
_CROWDED = 0.6
# β − 1 is this share of that distance, since most poles are slower than the mean.
_GAP_SHARE = 0.4
# It is at least this, as the estimate of the distance is zero for a chain of integrators.
_MIN_GAP = 1e-4


class Equation(NamedTuple):
    """The equation X = AᵀX(I + SX)⁻¹A + H, or in continuous time AᵀX + XA − XSX + H = 0.

    S is Z J Zᵀ, or J itself if there is no Z.
    """

    A: Array
    H: Array
    J: Array
    Z: Array | None = None

    @classmethod
    def of(cls, A: Array, Z: Array, J: Array, H: Array) -> "Equation":
        if _is_thin(len(A), len(J)):
            return cls(A, H, J, Z)
        return cls(A, H, congruence(J, Z.T))

    def doubled(self) -> "Equation":
        """Return two steps of a discrete-time equation as one."""
        A, H, J, Z = self
        if Z is None:
            solved, C = _through(A, J, J, H)
            J = flush_tiny(J + symmetric_product(A @ C, A.T))
        else:
            solved, C = _through_factors(A, Z, J, H)
            moved = flush_tiny(A @ Z)
            if _is_thin(len(A), 2 * len(J)):
                apart = np.zeros_like(J)
                J, Z = _blocks(J, apart, apart, C), np.concatenate([Z, moved], axis=1)
            else:
                J, Z = flush_tiny(congruence(J, Z.T) + congruence(C, moved.T)), None
        H = flush_tiny(H + symmetric_product(A.T, H @ solved))
        return Equation(flush_tiny(A @ solved), H, J, Z)

    def last_H(self) -> Array:
        """Return the H of `doubled`, without the work that only a further step would need."""
        A, H, J, Z = self
        solved = _through(A, A[:, :0], J, H)[0] if Z is None else _through_factors(A, Z, J, H)[0]
        return H + symmetric_product(A.T, H @ solved)

    def restricted(self, U: Array, V: Array) -> "Equation":
        """Return the smaller equation whose solution Y gives X = H + V Y Vᵀ, where A = UVᵀ."""
        _, H, J, Z = self
        if Z is None:
            solved, C = _through(U, J @ V, J, H)
            S = symmetric_product(V.T, C)
        else:
            solved, C = _through_factors(U, Z, J, H)
            S = congruence(C, Z.T @ V)
        return Equation(V.T @ solved, symmetric_product(U.T, H @ solved), S)

    def cayley(self) -> "Equation":
        """Return the discrete-time equation with the same solution as this continuous-time one."""
        shift = CAYLEY_SHARE * rate_of(self._log_determinant() / (2 * len(self.A)))
        return self._transformed(plus_identity(self.A.copy(), -shift), 1.0, 2 * shift)

    def _log_determinant(self) -> float:
        """Return log |det| of the Hamiltonian. With thin factors that is a quarter of the work."""
        A, H, J, Z = self
        if Z is not None and (own := np.linalg.slogdet(A)[1]) > -math.inf:
            reach = np.linalg.solve(A, Z)
            coupling = np.linalg.slogdet(plus_identity(J @ (reach.T @ H @ reach)))[1]
            if math.isfinite(coupling):
                return 2 * own + coupling
        return np.linalg.slogdet(_blocks(A, -self._whole_S(), -H, -A.T))[1]

    def spread(self) -> "Equation":
        """Return an equation with the same solution, whose poles no longer crowd at z = 1.

        Fast sampling crowds them. This is the Möbius map z → (βz − 1) / (β − z), which keeps the
        unit circle.
        """
        drift = plus_identity(self.A.copy(), -1)
        # About the mean of |z − 1|² over the loop's poles, in any units.
        square = (np.abs(drift * drift.T).sum() + np.abs(self._whole_S() * self.H).sum()) / len(
            drift
        )
        if not square < _CROWDED**2:
            return self
        gap = max(_GAP_SHARE * math.sqrt(square), _MIN_GAP)
        return self._transformed(plus_identity(-drift, gap), -1 - gap, gap * (2 + gap))

    def _whole_S(self) -> Array:
        return self.J if self.Z is None else self.Z @ self.J @ self.Z.T

    def _transformed(self, shifted: Array, offset: float, scale: float) -> "Equation":
        """Return the equation of `offset` + `scale` × inverse([shifted, −S; H, shiftedᵀ])."""
        H, n = self.H, len(shifted)
        if self.Z is not None:
            resolvent = dense.inverse(shifted)
            if scale * np.abs(resolvent).max() < _NEAR_A_POLE:
                Z = resolvent @ self.Z
                solved, C = _through_factors(resolvent, Z, self.J, H)
                solved *= scale
                H = symmetric_product(resolvent.T, H @ solved)
                return Equation(plus_identity(solved, offset), H, scale * C, Z)
        inverse = scale * dense.inverse(_blocks(shifted, -self._whole_S(), H, shifted.T))
        top, bottom = inverse[:n], inverse[n:]
        A = plus_identity(top[:, :n].copy(), offset)
        return Equation(A, -symmetric_part(bottom[:, :n]), symmetric_part(top[:, n:]))


def _is_thin(states: int, width: int) -> bool:
    return states >= _THIN_FROM_STATES and width <= _THIN_SHARE * states


def _through(A: Array, B: Array, S: Array, H: Array) -> tuple[Array, Array]:
    """Return (I + SH)⁻¹A and (I + SH)⁻¹B."""
    solved = dense.solve(plus_identity(S.dot(H)), np.concatenate([A, B], axis=1))
    return solved[:, : A.shape[1]], solved[:, A.shape[1] :]


def _through_factors(A: Array, Z: Array, J: Array, H: Array) -> tuple[Array, Array]:
    """Return (I + SH)⁻¹A, and the C for which (I + SH)⁻¹S = Z C Zᵀ."""
    seen = Z.T @ H
    C = symmetric_part(dense.solve(plus_identity(J @ (seen @ Z)), J))
    return A - Z @ (C @ (seen @ A)), C


def _blocks(A: Array, B: Array, C: Array, D: Array) -> Array:
    # numpy.block takes longer than a small doubling step.
    return np.concatenate([np.concatenate([A, B], axis=1), np.concatenate([C, D], axis=1)])
