"""Judge a loop in exact rational arithmetic, where double precision would misjudge a stiff one."""

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly


def rational(M):
    M = np.atleast_2d(np.asarray(M, dtype=float))
    return fmpq_mat(*M.shape, [fmpq(*value.as_integer_ratio()) for value in M.ravel().tolist()])


def identity(size):
    return rational(np.eye(size))


def blocks(*rows):
    lines = [
        [entry for M in row for entry in M.tolist()[i]]
        for row in rows
        for i in range(row[0].nrows())
    ]
    return fmpq_mat(lines)


def is_hurwitz(polynomial):
    """Routh's test, on a polynomial whose leading coefficient is positive."""
    falling = polynomial.coeffs()[::-1]
    upper, lower = falling[::2], falling[1::2]
    while lower:
        if not lower[0] > 0:
            return False
        padded = [*lower[1:], fmpq(0)]
        rest = [a - upper[0] / lower[0] * b for a, b in zip(upper[1:], padded, strict=False)]
        upper, lower = lower, rest
    return True


class ExactLoop:
    """A system with rational matrices. A discrete one is mapped to its continuous equivalent."""

    def __init__(self, A, B, C, D, dt):
        self.has_pole_at_minus_one = bool(dt) and (A + identity(A.nrows())).det() == 0
        if dt and not self.has_pole_at_minus_one:
            R = (A + identity(A.nrows())).inv()
            A, B, C, D = identity(A.nrows()) - 2 * R, 2 * R * B, C * R, D - C * R * B
        self.A, self.B, self.C, self.D = A, B, C, D

    @classmethod
    def of(cls, sys):
        return cls(*map(rational, (sys.A, sys.B, sys.C, sys.D)), sys.dt)

    @classmethod
    def with_gain(cls, case, K):
        A, B, G, C, E, H, K = map(rational, (case.A, case.B, case.G, case.C, case.E, case.H, K))
        return cls(A - B * K, G, C - E * K, H, case.dt)

    @classmethod
    def closed(cls, plant, ctrl):
        """A generalized plant, with the controller on its last outputs and inputs."""
        n, k, p, m = plant.nstates, ctrl.nstates, ctrl.ninputs, ctrl.noutputs
        q, costs = plant.ninputs - m, plant.noutputs - p
        # The controller is a static gain on the plant with k more states, inputs and outputs.
        whole = np.zeros((n + k + costs + p + k, n + k + q + m + k))
        rows = np.r_[:n, n + k : n + k + costs + p]
        whole[np.ix_(rows, np.r_[:n, n + k : n + k + q + m])] = np.block(
            [[plant.A, plant.B], [plant.C, plant.D]]
        )
        whole[n : n + k, n + k + q + m :] = whole[n + k + costs + p :, n : n + k] = np.eye(k)
        (direct, driven), (seen, through) = (
            map(rational, np.hsplit(half, [n + k + q]))
            for half in np.vsplit(whole, [n + k + costs])
        )
        gain = rational(np.block([[ctrl.D, ctrl.C], [ctrl.B, ctrl.A]]))
        loop = (direct + driven * (identity(m + k) - gain * through).solve(gain * seen)).tolist()
        parts = (
            fmpq_mat([line[columns] for line in lines])
            for lines in (loop[: n + k], loop[n + k :])
            for columns in (slice(n + k), slice(n + k, None))
        )
        return cls(*parts, plant.dt)

    @property
    def is_stable(self):
        return not self.has_pole_at_minus_one and is_hurwitz(self.A.charpoly())

    def meets(self, gamma):
        """Whether it is stable, with an H∞ norm below gamma."""
        return self.is_stable and (gamma == np.inf or self._stays_below(gamma))

    def _stays_below(self, gamma):
        """The gain is below gamma at infinity, and the Hamiltonian shows no crossing."""
        A, B, C, D = self.A, self.B, self.C, self.D
        price = rational(gamma)[0, 0] ** 2 * identity(B.ncols()) - D.transpose() * D
        if not is_hurwitz((-price).charpoly()):
            return False
        L = price.solve(D.transpose() * C)
        M, weight = A + B * L, C.transpose() * (C + D * L)
        hamiltonian = blocks([M, B * price.solve(B.transpose())], [-weight, -M.transpose()])
        in_squares = fmpq_poly(hamiltonian.charpoly().coeffs()[::2])
        roots = (root for root, _ in in_squares.numer().complex_roots())
        return not any(root.imag.is_zero() and not root.real > 0 for root in roots)

    def has_norm(self, norm, rtol):
        return self.meets(norm * (1 + rtol)) and not self.meets(norm * (1 - rtol))
