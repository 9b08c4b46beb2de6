"""How a solve can end."""

import equinox as eqx
from jaxtyping import Array


class RESULTS(eqx.Enumeration):
    """How a solve ended. Compare with `==`; `RESULTS[result]` is the message.

    >>> import jaxsvi as svi
    >>> answer = svi.solve_qp([[2, 0], [0, 2]], [-2, -4], G=[1, 1], h=2)
    >>> bool(answer.result == RESULTS.successful), RESULTS[answer.result]
    (True, 'The residual meets the tolerance.')
    """

    successful = "The residual meets the tolerance."
    max_steps_reached = (
        "max_steps_reached: the residual did not meet the tolerance within the maximum number of "
        "steps. Raise max_steps, or loosen atol and rtol; and check that the problem "
        "is monotone and has a solution."
    )
    infeasible = (
        "The problem is infeasible: no point meets all the constraints. Relax the bounds, the "
        "fixed entries or the right-hand sides."
    )
    unbounded = (
        "The problem is unbounded: the iterates run off along a direction that no constraint "
        "stops. Add a bound, or a strongly monotone term to the operator."
    )
    nonfinite = (
        "nonfinite: the data or an iterate holds NaN or infinity. Check the inputs, and that the "
        "operators are finite on their sets; if they are only finite in places, pass init."
    )
    not_monotone = (
        "not_monotone: an operator is not monotone. The symmetric part of its matrix or Jacobian "
        "must be positive semidefinite (weights must not be negative, a quadratic must be "
        "convex). Check the signs, or add a multiple of the identity."
    )
    ill_conditioned = (
        "ill_conditioned: the residual is small, but float32 cannot tell that the answer is right. "
        "Use float64, inside the solve or for the data; or scale or regularise the problem."
    )
    stalled = (
        "stalled: the interior point method no longer lowers the residual, which rounding may not "
        "allow. Loosen atol and rtol, or try another linear_solver."
    )
    too_large = (
        "too_large: the sparse factor would not fit in memory, or the program was exported and "
        "cannot factorise. Leave the choice to solve, or pass linear_solver='matrix_free'."
    )


NAMES = (
    "successful",
    "max_steps_reached",
    "infeasible",
    "unbounded",
    "nonfinite",
    "not_monotone",
    "ill_conditioned",
    "stalled",
    "too_large",
)


def name_of(result: RESULTS) -> str:
    """The name of one result whose value is known."""
    return next(name for name in NAMES if RESULTS[getattr(RESULTS, name)] == RESULTS[result])


def ends_chain(result: RESULTS) -> Array:
    """Whether no other method is worth a turn."""
    proved = (result == RESULTS.infeasible) | (result == RESULTS.unbounded)
    return proved | (result == RESULTS.stalled)  # pyright: ignore[reportReturnType]
