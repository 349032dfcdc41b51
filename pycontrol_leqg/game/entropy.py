"""The entropy of a loop and its gradient: quick enough to steer a descent, and no proof.

For a stable loop T with a norm below γ, the entropy at a real s > 0 is the mean over frequency of
−γ² log det(I − TᴴT/γ²), with a weight in proportion to 1/(s² + ω²). It is −2γ² log det W(s), where
W(s) = R^½ (I − L(sI − A)⁻¹B) is the spectral factor and w = Lx the worst disturbance, so one
Riccati equation gives it at every s. This is the entropy of Mustafa and Glover's H∞ control.

The LEQG cost is its limit as s grows or, for the Cayley transform of a discrete loop, its value at
s = 1. Its mean over many s, with terms for narrow peaks and for the two ends of the axis, is a
barrier that keeps the gain below γ at every frequency.
"""

import math

import numpy as np
from scipy.linalg import eig, lapack

from ..numerics.matrices import Array, all_finite, frobenius, is_positive_definite

# A pole is stable, and not just by rounding, if it decays at this share of the fastest one's size.
_DECAYING = 1e-13
# The gain reaches γ where a pole of the worst-case loop has less damping than this.
_DAMPED = 1e-9
# The invariant subspace then also gives a P that is unsymmetric, by more than this.
_SYMMETRIC = 1e-6
# Below this size, log det(I − Z) is taken from its series.
_SERIES = 1e-4
# A peak is narrow if a pole has less damping than this.
_SHARP = 0.2
# A gain h is near the bound if 1 − h² is below this.
_NEAR = 0.1
# A sampled loop rings if its Cayley transform has a pole beyond this, which is z = −0.8.
_RINGING = 9.0


def _schur(M: Array, stable_first: bool = False) -> tuple[Array, Array, np.ndarray]:
    """Return T and U of the real Schur form M = U T Uᵀ, and the eigenvalues."""
    T, _, real, imaginary, U, _, failed = lapack.dgees(
        lambda real, _: real < 0, M, sort_t=stable_first, lwork=64 * len(M)
    )
    if failed:
        raise np.linalg.LinAlgError("The Schur form was not found.")
    return T, U, real + 1j * imaginary


def _log_barrier(shares: Array) -> float:
    """Return Σ (r − 1 − log r), which is flat at r = 1 and grows without limit as r falls to 0."""
    return float((shares - 1 - np.log(shares)).sum())


def _damping_barrier(M: Array, poles: np.ndarray) -> tuple[float, Array]:
    """Return the log barrier for poles with r = damping / _SHARP < 1, and its gradient.

    The barrier changes by tr(X dM), for the X that is returned.
    """
    if not (-poles.real < _SHARP * np.abs(poles)).any():
        return 0.0, np.zeros_like(M)
    real, imaginary, left, right, failed = lapack.dgeev(M)
    _require(not failed and real.max() < 0)
    # LAPACK puts the real and imaginary parts of a pair's eigenvector side by side.
    at = np.flatnonzero((imaginary > 0) & (-real < _SHARP * np.hypot(real, imaginary)))
    left, right = (left[:, at] - 1j * left[:, at + 1]).T, right[:, at] + 1j * right[:, at + 1]
    poles = real[at] + 1j * imaginary[at]
    shares = -poles.real / np.abs(poles) / _SHARP
    slopes = 2 * (shares - 1) * (1 / poles.real - 1 / poles)
    X = (right * slopes) @ np.linalg.solve(left @ right, left)
    return 2 * _log_barrier(shares), X.real


def _gain_barrier(T: Array) -> tuple[float, Array] | None:
    """Return the log barrier for T's gains h with r = (1 − h²) / _NEAR < 1, and its gradient."""
    if frobenius(T) ** 2 <= 1 - _NEAR:
        return None
    left, gains, right = np.linalg.svd(T, full_matrices=False)
    shares = np.minimum((1 - gains**2) / _NEAR, 1.0)
    _require(shares[0] > 0)
    slopes = 2 * gains * (1 / shares - 1) / _NEAR
    return _log_barrier(shares), (left * slopes) @ right


def _require(condition: object) -> None:
    if not condition:
        raise np.linalg.LinAlgError("The loop is unstable, or its gain reaches the bound.")


class Entropy:
    """The entropy of the continuous-time `system` [A B; C D], which has `n` states.

    It is at γ = 1 or, unless `bounded`, at γ = ∞. It raises `LinAlgError` if the loop is not
    admissible. `poles` are the loop's, and `worst_poles` those under the worst disturbance.
    """

    def __init__(self, system: Array, n: int, bounded: bool) -> None:
        _require(all_finite(system))
        A, B, C, D = self._system = system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:]
        self._bounded = bounded
        self._R_inverse: Array = np.eye(D.shape[1])
        if bounded:
            real, imaginary = lapack.dgeev(A, 0, 0)[:2]
            self.poles = real + 1j * imaginary
        else:
            self._T, self._V, self.poles = _schur(A)
            self._V_inverse, self.worst_poles = self._V.T, self.poles
        _require(self.poles.real.max() < -_DECAYING * np.abs(self.poles).max())
        if bounded:
            self.P = self._riccati_root()
        else:
            seen = C @ self._V
            X, scale, _ = lapack.dtrsyl(self._T, self._T, -seen.T @ seen, "T", "N")
            self.P = self._V @ X @ self._V.T / scale
        # This is γ²L, which stays finite as γ grows.
        self._pull = self._R_inverse @ (B.T @ self.P + D.T @ C)

    def _riccati_root(self) -> Array:
        """Solve for P by the Hamiltonian's stable subspace, which also gives A + BL = V T V⁻¹."""
        A, B, C, D = self._system
        n, R = len(A), self._R_inverse - D.T @ D
        _require(is_positive_definite(R))
        self._R_inverse = np.linalg.inv(R)
        cross, reach = D.T @ C, B @ self._R_inverse
        F, G, Q = A + reach @ cross, reach @ B.T, C.T @ C + cross.T @ self._R_inverse @ cross
        # In this unit P is neither large nor lost to rounding.
        rate = math.sqrt(frobenius(Q) * frobenius(G)) + np.abs(self.poles).min()
        unit, H = frobenius(Q) / rate or 1.0, np.empty((2 * n, 2 * n))
        H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = F, G * unit, -Q / unit, -F.T
        T, U, values = _schur(H, stable_first=True)
        self._T, self._V, self.worst_poles = T[:n, :n], U[:n, :n], values[:n]
        _require((values.real < -_DAMPED * np.abs(values)).sum() == n and values[n].real > 0)
        product = self._V.T @ U[n:, :n]
        _require(frobenius(product - product.T) < _SYMMETRIC)
        self._V_inverse = np.linalg.inv(self._V)
        P = U[n:, :n] @ self._V_inverse
        return (P + P.T) * (unit / 2)

    def cost(self, continuous: bool) -> tuple[float, Array]:
        """Return the LEQG cost, less any infinite part, and its gradient by the system matrix.

        Unless `continuous`, the system is the Cayley transform of the loop.
        """
        if not continuous:
            return self.mean_at(np.ones(1))
        B = self._system[1]
        return float(np.vdot(self._pull.T, B)), self._gradient(B / 2, self._pull / 2)

    def mean_at(self, points: Array) -> tuple[float, Array]:
        """Return the mean entropy at these s, and its gradient by the system matrix."""
        (A, B, _, D), n = self._system, len(self.P)
        resolvents = np.linalg.inv(points[:, None, None] * np.eye(n) - A)
        reached, pulled = resolvents @ B, self._pull @ resolvents
        round_trip = self._pull @ reached
        value = self._log_loss((D.T @ D)[None]) + 2 * self._log_loss(round_trip)
        _require(value >= 0)
        closing = np.linalg.inv(np.eye(B.shape[1]) - round_trip * self._bounded) / len(points)
        reached = reached @ closing
        gradient = self._gradient(reached.sum(axis=0), (closing @ pulled).sum(axis=0))
        gradient[:n, :n] += 2 * (reached @ pulled).sum(axis=0).T
        gradient[n:, n:] += 2 * D @ self._R_inverse
        return value, gradient

    def resonance_barrier(self) -> tuple[float, Array] | None:
        """Return about −log(1 − h²) for each narrow peak of height h, and its gradient, or None.

        Such a peak hardly shows in an entropy. But as it rises to one, a pole of the worst-case
        loop loses its damping, and that pole's decay is √(1 − h²) times the loop's own.
        """
        (A, B, _, _), n = self._system, len(self.P)
        value, X = _damping_barrier(self._T, self.worst_poles)
        own, by_A = _damping_barrier(A, self.poles) if value else (0.0, X)
        if value <= own:
            return None
        X = self._V @ X @ self._V_inverse
        gradient = self._gradient(X @ B / 2, self._pull @ X / 2)
        gradient[:n, :n] += (X - by_A).T
        return value - own, gradient

    def end_barrier(self) -> tuple[float, Array] | None:
        """Return about −log(1 − h²) for gains h near one at ω = 0 or ∞, and its gradient, or None.

        An entropy stays finite as such a gain rises to one, and no pole loses its damping.
        """
        (A, B, C, D), n = self._system, len(self.P)
        settled = -np.linalg.solve(A, B)
        low, high = _gain_barrier(C @ settled + D), _gain_barrier(D)
        if not (low or high):
            return None
        value, gradient = 0.0, np.zeros(np.add(D.shape, n))
        if low:
            value, rows = low[0], np.concatenate([-np.linalg.solve(A.T, C.T @ low[1]), low[1]])
            gradient = np.concatenate([rows @ settled.T, rows], axis=1)
        if high:
            value += high[0]
            gradient[n:, n:] += high[1]
        return value, gradient

    def ringing_barrier(self) -> tuple[float, Array] | None:
        """Return about −log |1 + z| for sampled poles z near −1, and its gradient, or None.

        A pole that a zero nearly cancels shows in no gain, and would drift there until rounding
        ends the descent.
        """
        (A, _, _, D), n = self._system, len(self.P)
        if np.abs(self.poles).max() <= _RINGING:
            return None
        poles, left, right = eig(A, left=True)
        at = np.abs(poles) > _RINGING
        shares, left, right = _RINGING / np.abs(poles[at]), left[:, at].conj().T, right[:, at]
        X = (right * (1 - shares) / poles[at]) @ np.linalg.solve(left @ right, left)
        gradient = np.zeros(np.add(D.shape, n))
        gradient[:n, :n] = X.real.T
        return _log_barrier(shares), gradient

    def _log_loss(self, Z: Array) -> float:
        """Return the mean of −γ² log det(I − Z/γ²)."""
        value = np.einsum("kii", Z).sum()
        if self._bounded and np.abs(Z).max(initial=0.0) > _SERIES:
            value = -np.linalg.slogdet(np.eye(Z.shape[1]) - Z)[1].sum()
        elif self._bounded:
            value += np.einsum("kij,kji", Z, Z / 2 + Z @ Z / 3)
        return float(value) / len(Z)

    def _gradient(self, reached: Array, pulled: Array) -> Array:
        """Return the gradient of 2 tr(reached γ²L) + 2 tr(pulled B), with those two held fixed."""
        (_, B, C, D), n = self._system, len(self.P)
        L, reached = self._pull * self._bounded, reached @ self._R_inverse
        source = self._V_inverse @ reached @ (self._V_inverse @ B).T
        X, scale, _ = lapack.dtrsyl(self._T, self._T, -source - source.T, "N", "T")
        covariance = self._V @ X @ self._V.T / scale
        weights = np.concatenate([self.P, C + D @ L])
        gradient = weights @ np.concatenate([covariance, covariance @ L.T + reached], axis=1)
        gradient[:n, n:] += pulled.T
        direct = D @ reached.T
        gradient[n:] += np.concatenate([direct, direct @ L.T], axis=1)
        return 2 * gradient
