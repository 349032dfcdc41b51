"""A Riccati equation in standard form, and the two maps that keep its solution."""

from dataclasses import dataclass

import numpy as np

from . import blocked
from .basics import Array, symmetric_part
from .stein import central_rate, flush_tiny

# Real plants have few inputs. From this many states it pays to keep S as thin factors, until their
# width, which doubles at each step, passes this share of the states.
_THIN_FROM_STATES, _THIN_SHARE = 48, 0.4
# A shift that magnifies the resolvent by more than this is too near a pole to invert by itself.
_NEAR_A_POLE = 1e4


@dataclass(frozen=True)
class Equation:
    """X = AᵀX(I + SX)⁻¹A + H, or in continuous time AᵀX + XA − XSX + H = 0.

    S is Z J Zᵀ, or J itself if there is no Z.
    """

    A: Array
    H: Array
    J: Array
    Z: Array | None = None

    @classmethod
    def of(cls, A: Array, Z: Array, J: Array, H: Array) -> "Equation":
        if len(A) >= _THIN_FROM_STATES and len(J) <= _THIN_SHARE * len(A):
            return cls(A, H, J, Z)
        return cls(A, H, symmetric_part(Z @ J @ Z.T))

    def doubled(self) -> "Equation":
        """Two steps of a discrete-time equation as one."""
        A, H, J, Z, n = self.A, self.H, self.J, self.Z, len(self.A)
        if Z is None:
            solved = blocked.solve(np.eye(n) + J @ H, np.hstack([A, J]))
            advanced = A @ solved
            return Equation(
                flush_tiny(np.ascontiguousarray(advanced[:, :n])),
                flush_tiny(symmetric_part(H + A.T @ (H @ solved[:, :n]))),
                flush_tiny(symmetric_part(J + advanced[:, n:] @ A.T)),
            )
        solved, C = _through_factors(A, Z, J, H)
        both = _blocks(J, np.zeros_like(J), np.zeros_like(J), C)
        H = flush_tiny(symmetric_part(H + A.T @ (H @ solved)))
        return Equation.of(flush_tiny(A @ solved), np.hstack([Z, A @ Z]), both, H)

    def cayley(self) -> "Equation":
        """The discrete-time equation that has the same solution as this continuous-time one."""
        A, H, n = self.A, self.H, len(self.A)
        S = self.J if self.Z is None else self.Z @ self.J @ self.Z.T
        shift = central_rate(_blocks(A, -S, -H, -A.T))
        shifted = A - shift * np.eye(n)
        if self.Z is not None:
            resolvent = blocked.solve(shifted, np.eye(n))
            if shift * np.abs(resolvent).max() < _NEAR_A_POLE:
                Z = resolvent @ self.Z
                solved, C = _through_factors(resolvent, Z, self.J, H)
                H = symmetric_part(2 * shift * resolvent.T @ (H @ solved))
                return Equation(np.eye(n) + 2 * shift * solved, H, 2 * shift * C, Z)
        inverse = 2 * shift * np.linalg.inv(_blocks(shifted, -S, H, shifted.T))
        top, bottom = inverse[:n], inverse[n:]
        return Equation(
            np.eye(n) + top[:, :n], -symmetric_part(bottom[:, :n]), symmetric_part(top[:, n:])
        )


def _through_factors(A: Array, Z: Array, J: Array, H: Array) -> tuple[Array, Array]:
    """(I + SH)⁻¹A, and the C for which (I + SH)⁻¹S = Z C Zᵀ."""
    seen = Z.T @ H
    C = symmetric_part(np.linalg.solve(np.eye(len(J)) + J @ (seen @ Z), J))
    return A - Z @ (C @ (seen @ A)), C


def _blocks(A: Array, B: Array, C: Array, D: Array) -> Array:
    # numpy.block takes longer than a small doubling step.
    return np.concatenate([np.concatenate([A, B], axis=1), np.concatenate([C, D], axis=1)])
