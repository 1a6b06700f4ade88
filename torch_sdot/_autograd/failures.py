"""The error for a solve that fell short, and the words for each cause."""

from typing import Any

from .. import _core

TOO_WIDE = "look for points or masses that span more than float64 can resolve"
_OUR_FAULT = "this is a fault in torch_sdot; please report it with the input"
_CAUSES = {
    "rounding": "float64 can resolve no more on this problem; raise tol, or leave it at None",
    "stalled": f"no step improved on it; {TOO_WIDE}",
}
_FLAWS = {
    "too wide": "could not tell distinct points apart, since others are too far from them "
    "for float64, so their gradients are off; look for what sent those away",
    "too light": "missed tol, since for p below 1.001 a mass below 1e-7 of the total gets no cell "
    "in float64; set such masses to zero, raise tol above their sum, or leave it at None",
    "lost mass": f"found cells whose masses do not sum to the target's; {_OUR_FAULT}",
    "not finite": f"gave numbers that are not finite; {_OUR_FAULT}",
}


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance.

    Attributes:
        plan: The best `Plan` found, detached; None if there was not even a first one, or if it is
            a Hessian product that failed.
        residual: Its largest relative mass error.
    """

    def __init__(self, message: str, plan: Any = None, residual: float = float("inf")) -> None:
        super().__init__(message)
        self.plan = plan
        self.residual = residual

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan lives in the backend's memory, and cannot follow the error to another process.
        return type(self), (str(self), None, self.residual)


def worst_failure(solutions: list[_core.Solution | None]) -> tuple[int, _core.Solution] | None:
    """The item whose solve fell farthest short, if any did."""
    missed = [(k, s) for k, s in enumerate(solutions) if s and s.status != "converged"]
    return max(missed, key=lambda m: (m[1].status == "not finite", m[1].mass_error), default=None)


def cause_of(failed: _core.Solution, goal: str, max_iterations: int) -> str:
    """The rest of a sentence that starts with "the solve"."""
    if failed.status in _FLAWS:
        return _FLAWS[failed.status]
    error = f"at a relative mass error of {failed.mass_error:.2g}"
    if failed.status == "iterations":
        return f"reached max_iterations={max_iterations} {error}, before it met {goal}"
    return f"stopped {error}, above {goal}: {_CAUSES[failed.status]}"
