"""Semidefinite programs through cvxpy, which takes a second to import: load this on demand."""

from typing import Any

import cvxpy as cp


class _QuietProblem(cp.Problem):
    """A cvxpy problem that reports an inaccurate solution by its status alone.

    cvxpy would warn as well, and no warning can be filtered safely among threads.
    """

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        result = chain.invert(solution, inverse_data)
        if result.status in cp.settings.ERROR:
            raise cp.SolverError(result.status)
        self.unpack(result)


def failure_of(objective: Any, constraints: list[Any], backend: str) -> str | None:
    """Solve, leaving the answer in the variables. Unless it is accurate, say what happened."""
    program = _QuietProblem(objective, constraints)
    try:
        program.solve(solver=backend)
    except cp.SolverError:
        return f"the solver {backend} failed, or does not take semidefinite programs"
    except BaseException as error:
        # Clarabel reports some numerical failures as a Rust panic, which is no Exception.
        if type(error).__name__ != "PanicException":
            raise
        return f"the solver {backend} broke down"
    return None if program.status == cp.OPTIMAL else f"the solver {backend} ended {program.status}"
