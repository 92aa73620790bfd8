"""(K − z M) u = f for many complex shifts z. The PETSc that rmmfit needs is real, so these solves are SciPy's."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rmmfit.arrays import Array, without_span
from rmmfit.errors import ComputationError

_MOST_KRYLOV_VECTORS = 60
# The relative residuals that are accepted of a Krylov solution and of a direct one.
_KRYLOV_RESIDUAL = 1e-11
_DIRECT_RESIDUAL = 1e-12
_RESONANT = (
    "The structure resonates at one of the frequencies, or nearly so. Give the case a loss_factor, such as 0.01."
)


class HarmonicSystem(NamedTuple):
    """Sparse matrices K and M, the numbers of the `free` unknowns, the values of the others, and the loads f.

    `prescribed` and `loads` have an entry for every unknown, and `prescribed` is 0 at the free ones.
    """

    stiffness: Any
    mass: Any
    free: Array
    prescribed: Array
    loads: Array


def factorised(matrix: Any) -> Callable[[Array], Array]:
    """A function that solves with a sparse symmetric matrix, which need not be definite, for one vector at a time.

    It refines each solution iteratively. One whose residual stays large is an error, which points to a resonance.
    """
    # Scaling rows and columns alike keeps the symmetry, and brings unknowns of different kinds to one size.
    scale = 1 / np.sqrt(abs(matrix).max(axis=1).toarray().ravel())
    scaled = sparse.csc_array(matrix * scale[:, None] * scale)
    try:
        factors = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, options={"SymmetricMode": True})
    except RuntimeError:
        raise ComputationError(_RESONANT) from None

    def solve(right: Array) -> Array:
        right = (scale * right).astype(scaled.dtype)
        solution = factors.solve(right)
        for _ in range(4):
            residual = right - scaled @ solution
            if np.abs(residual).max() <= _DIRECT_RESIDUAL * np.abs(solution).max():
                return scale * solution
            solution += factors.solve(residual)
        raise ComputationError(_RESONANT)

    return solve


def responses(system: HarmonicSystem, shifts: Array) -> Iterator[tuple[int, Array]]:
    """The index of each shift with its solution (unknowns,), which includes the prescribed values; in any order.

    With B = (K − z₀ M)⁻¹ M, the solution at z obeys u = u(z₀) + (z − z₀) B u. So one Krylov space of B serves all z
    near z₀, and tells its residual at each. The centre z₀ moves up through the shifts until all are served.
    """
    pending = np.argsort(shifts.real).tolist()
    # The centre lies so many shifts above the lowest that is pending.
    lead = 3
    while pending:
        centre = shifts[pending[min(lead, len(pending) // 2)]]
        basis, hessenberg, length = _krylov_space(system, centre, _MOST_KRYLOV_VECTORS if len(pending) > 1 else 1)
        identity = np.eye(hessenberg.shape[1])
        served = []
        for number in pending:
            step = shifts[number] - centre
            # In the Krylov basis, the equation is (I − (z − z₀) H) y = e₁, and u = ‖u(z₀)‖ yᵀ V.
            coefficients = np.linalg.solve(identity - step * hessenberg[:-1], identity[0])
            relative_residual = abs(step * hessenberg[-1, -1] * coefficients[-1])
            if relative_residual <= _KRYLOV_RESIDUAL:
                served.append(number)
                yield number, length * coefficients @ basis[: len(identity)]
        # The next centre is expected to reach as far down as this one did. If this one missed the lowest shift, that
        # shift becomes the centre, where it is served for certain.
        lead = len(served) // 2 if pending[0] in served else 0
        pending = [number for number in pending if number not in served]


def _krylov_space(system: HarmonicSystem, centre: complex, count: int) -> tuple[Array, Array, float]:
    """Arnoldi's method for B at a centre z₀, from the solution u(z₀), with at most `count` steps.

    The results are the orthonormal rows V, the Hessenberg matrix H (steps + 1, steps) of B Vᵀ = Vᵀ H, and ‖u(z₀)‖.
    """
    free = system.free
    matrix = sparse.csr_array(system.stiffness - centre * system.mass)
    solve = factorised(matrix[free][:, free])
    start = system.prescribed.astype(np.result_type(matrix.dtype, system.loads))
    start[free] = solve((system.loads - matrix @ system.prescribed)[free])
    start_length = float(np.linalg.norm(start))

    basis = np.zeros((count + 1, len(start)), start.dtype)
    hessenberg = np.zeros((count + 1, count), start.dtype)
    basis[0] = start / start_length
    for step in range(count):
        new = basis[step + 1]
        new[free] = solve((system.mass @ basis[step])[free])
        length = np.linalg.norm(new)
        new[:], hessenberg[: step + 1, step] = without_span(new, basis[: step + 1].T)
        remainder = hessenberg[step + 1, step] = np.linalg.norm(new)
        # If only rounding remains, B maps the space into itself, and it holds the solution at every shift.
        if remainder <= 1e-14 * length:
            return basis, hessenberg[: step + 2, : step + 1], start_length
        new /= remainder
    return basis, hessenberg, start_length
