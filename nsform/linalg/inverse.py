"""The inverse, the generalized inverse and the projector on the null space, as forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np
from scipy.linalg import LinAlgWarning

from .._errors import ConvergenceError, warn
from .._memory import require_memory
from .._progress import no_progress, progress_bar, show_stage
from ..blocks.elimination import Breakdown
from ..blocks.packing import pack
from ..blocks.tiles import Tiles
from ..forms.accuracy import EPS, Accuracy, Approximation, cut_to_accuracy
from ..forms.coefficients import Coefficients
from ..forms.fill import require_room, unpacked_bytes
from ..forms.form import Form
from ..forms.kinds import NonStandardForm, StandardForm
from ..forms.norm import estimate_norm
from ..forms.product import multiply, thinned, times_coarser
from ..forms.unpacked import Unpacked
from .operands import as_tol, require_form, scale_weights
from .reduction import Reduction
from .schulz import Outcome, Report, equilibrate, rescaled, residual, schulz
from .selection import Checked, checked_factors, inverse_maps, level_cuts, refined
from .solvers import MultiresolutionSolver

Kind = TypeVar("Kind", bound=Form)
Callback = Callable[[float, int], object]
_COPIES = 3  # of its result that block inversion holds


def pinv(
    A: Kind,
    *,
    tol: float | None = None,
    threshold: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Kind:
    """The Moore-Penrose inverse of a form of any shape and rank, by the Schulz iteration.

    ``X <- X (2 - A X)`` runs from a multiple of the adjoint until ``norm(A X A - A) <= tol * norm(A)``, which
    takes about 2 log2(condition) steps. Singular values below ``tol * norm(A)``, or below A's own error, count
    as zero. A regular differential operator is instead inverted as in `inv`, in steps that do not grow with N.

    Parameters
    ----------
    A : NonStandardForm or StandardForm
    tol, threshold : float, optional
        The default is A's own. The result is within about tol times the condition number.
    callback : callable, optional
        Is called after each step as ``callback(residual, nnz)``, with ``norm(A X A - A) / norm(A)`` and the
        number of coefficients of X.
    progress : bool
        Show a progress bar.

    Raises
    ------
    ConvergenceError
        If the iteration does not reach `tol`.
    CompressionError
        If the iterates fill in past the memory limit.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> matrix = np.outer(np.arange(200), np.ones(100))
    >>> np.allclose(nsform.pinv(nsform.compress(matrix)).toarray(), np.linalg.pinv(matrix), atol=1e-12)
    True
    """
    accuracy = Accuracy.requested(tol, threshold, require_form(A, "pinv")._accuracy)
    with _reporting("pinv", callback, progress) as report:
        if (inverse := _inverse_if_differential(A, accuracy, report)) is not None:
            return inverse
        outcome, norm = _generalized(A, accuracy, report)
    return _finished(A, outcome.inverse.scaled(1 / norm), accuracy, outcome.error, outcome.inverse.coefficients.norm)


def inv(
    A: Kind,
    *,
    tol: float | None = None,
    threshold: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Kind:
    """The inverse of a square form, as a form. To solve with A, `factorize` is cheaper.

    Only well-conditioned matrices are inverted: each scale's wavelet block by itself, rescaled to its own
    size. That is one step, of O(N). If such a block is singular or the result fails its check, the Schulz
    iteration takes over, with a differential operator rescaled by its diagonal preconditioner.

    Parameters
    ----------
    A : NonStandardForm or StandardForm
    tol, threshold, callback, progress
        As in `pinv`. The result is measured to be within `tol` of the inverse of the form, unless A's own
        error or rounding, times the condition number, is more. Its `error_estimate` includes those.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular, or so near to it that its own error could make it so.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> A = nsform.from_entries(lambda i, j: 1 / (i - j), 2000, diagonal=1)
    >>> np.allclose(nsform.inv(A) @ (A @ np.ones(2000)), 1)
    True
    """
    accuracy = Accuracy.requested(tol, threshold, require_form(A, "inv", square=True)._accuracy)
    with _reporting("inv", callback, progress) as report:
        return _inverse(A, accuracy, report)


def null_projector(
    A: Kind,
    *,
    tol: float | None = None,
    threshold: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Kind:
    """The orthogonal projector ``I - pinv(A) @ A`` on the null space of A. The options are those of `pinv`.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> A = nsform.circulant([-2, 1, 0, 0, 0, 0, 0, 1])
    >>> nsform.null_projector(A) @ np.arange(8)  # the mean
    array([3.5, 3.5, 3.5, 3.5, 3.5, 3.5, 3.5, 3.5])
    """
    accuracy = Accuracy.requested(tol, threshold, require_form(A, "null_projector")._accuracy)
    a = Unpacked.of(A._coefficients, A._standard)
    identity = a.transposed().identity()
    with _reporting("null_projector", callback, progress) as report:
        regular = _inverse_if_differential(A, accuracy, report) is not None
        outcome, norm = (None, 1.0) if regular else _generalized(A, accuracy, report)
    if outcome is None or (outcome.full_rank and A.shape[0] >= A.shape[1]):
        return type(A)(Approximation(Coefficients(identity.frame, pack([])), 0.0), accuracy, A.dtype)
    product = multiply(outcome.inverse, a.scaled(1 / norm), max(accuracy.cut(1.0), EPS))
    projector = Unpacked.combination([identity, product], [1, -1])
    return _finished(A, projector, accuracy, outcome.error, outcome.inverse.coefficients.norm)


@contextmanager
def _reporting(label: str, callback: Callback | None, progress: bool) -> Iterator[Report]:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (residual, nnz), not {callback!r}")
    with progress_bar(progress, label, None) as advance:

        def report(current: float, iterate: Unpacked) -> None:
            advance(1)
            if callback is not None:
                callback(current, iterate.coefficients.packed.nnz)

        yield report


def _finished(form: Kind, result: Unpacked, accuracy: Accuracy, error: float, condition: float) -> Kind:
    """Cut a result with this relative error, to which the form's own error adds `condition` times itself."""
    error += condition * form.error_estimate
    if error > 0.1:
        warn(
            f"the result may have no correct digit: the condition number is about {condition:.1e}, too large for the "
            "accuracy of the form. Build it with a smaller tol, or give pinv a larger one, to drop more of it.",
            LinAlgWarning,
        )
    cut = cut_to_accuracy(result.frame, [result.tiles], accuracy)
    kind = StandardForm if result.standard else NonStandardForm
    return form._from_form(kind(cut._replace(error=cut.error + error * cut.coefficients.norm), accuracy, form.dtype))


def _generalized(form: Form, accuracy: Accuracy, report: Report) -> tuple[Outcome, float]:
    """The generalized inverse of the form over its norm, and that norm."""
    norm = form._coefficients.estimate_norm(steps=12) or 1.0
    a = Unpacked.of(form._coefficients, form._standard).scaled(1 / norm)
    tol = as_tol(accuracy, norm)
    cut = tol / 100 if accuracy.tol is not None else min(accuracy.threshold * min(norm, 1), tol / 8)
    return schulz(a, tol, min(max(tol, 2 * form.error_estimate), 0.3), cut, report), norm


def _inverse_if_differential(form: Kind, accuracy: Accuracy, report: Report) -> Kind | None:
    """Rescaling changes a generalized inverse, so it is valid only where that is the inverse."""
    if form.shape[0] == form.shape[1] and scale_weights(form) is not None:
        with suppress(np.linalg.LinAlgError):
            return _inverse(form, accuracy, report)
    return None


def _inverse(form: Kind, accuracy: Accuracy, report: Report) -> Kind:
    source, refusal = (
        form.to_nonstandard(),
        ("The fill-in of this inverse", "Pass inv a larger tol, solve with factorize"),
    )
    if source.row_basis._scattered:  # no smaller than the form itself, which is known before it is factored
        require_memory(_COPIES * unpacked_bytes([source._coefficients]), *refusal)
    norm = source._coefficients.norm
    checked = checked_factors(source, min(as_tol(form._accuracy, norm), as_tol(accuracy, 1 / (norm or 1))), no_progress)
    condition, unit = checked.condition, checked.unit
    operator = source._coefficients.scaled(1 / unit)
    tol = as_tol(accuracy, condition / norm)
    # The inverse of the form's own errors is dense, so there is no use in following it closely.
    inherited = min(checked.scaled_condition, 10) * form.error_estimate
    allowed = max(0.3 * tol, inherited)
    solve, solve_adjoint = inverse_maps(checked.solver)
    forward, backward = refined(operator.apply, solve), refined(operator.adjoint.apply, solve_adjoint)
    require_room(
        refined(operator.apply, lambda b: checked.solver.solve(b, False)),
        operator.frame.transposed(),
        max(tol / 64, EPS * condition) * condition * unit / norm,
        False,
        copies=_COPIES,
        held=unpacked_bytes([operator]),
        what=refusal[0],
        advice=refusal[1],
    )
    error = np.inf
    for x in _attempts(form, operator, checked, allowed, report):
        applied = x.coefficients
        error = estimate_norm(
            lambda v: applied.apply(v) - forward(v),  # noqa: B023
            lambda v: applied.adjoint.apply(v) - backward(v),  # noqa: B023
            form.shape[0],
            steps=4,
        )
        if (error := error / applied.norm) <= max(allowed, EPS * max(condition, 100)):
            return _finished(form, x.scaled(1 / unit), accuracy, error + EPS * condition / 4, checked.scaled_condition)
    raise ConvergenceError(
        f"the inverse reached a relative error of only {error:.1e}, not tol={tol:.1e}; the condition number is about "
        f"{condition:.1e}. Try a larger tol, or solve with nsform.factorize."
    )


def _attempts(form: Form, operator: Coefficients, checked: Checked, tol: float, report: Report) -> Iterator[Unpacked]:
    """Inverses of `operator`, which is the form over a unit, from the cheapest to the surest."""
    solver, condition, weights = checked.solver, checked.scaled_condition, scale_weights(form)
    if isinstance(solver, MultiresolutionSolver) and solver.remaining[0] == form.row_basis._coarse.start:
        for working in (tol / 4, tol / 40):
            try:
                x = _by_scales(operator, working, checked, weights)
            except Breakdown:
                break
            report(residual(operator, x.coefficients), x)
            yield x

    unit = checked.unit
    source = form if weights is None else form.to_standard()
    a = Unpacked.of(source._coefficients, source._standard).scaled(1 / unit)
    if weights is not None:
        a, rows, columns = equilibrate(a)
    norm = a.coefficients.estimate_norm(steps=12)
    for cut in (tol / 30, tol / (30 * condition)):
        x = schulz(a.scaled(1 / norm), tol, min(1e-2 / condition, 1e-3), cut, report).inverse.scaled(1 / norm)
        yield x if weights is None else rescaled(x, columns, rows)


def _by_scales(operator: Coefficients, tol: float, checked: Checked, weights: np.ndarray | None) -> Unpacked:
    """Block inversion. With Y the inverse of ``T - gamma alpha^-1 beta``, which the coarser levels hold, a level is

    [[alpha^-1 + alpha^-1 beta Y gamma alpha^-1, -alpha^-1 beta Y], [-Y gamma alpha^-1, 0]].
    """
    frame, flipped = operator.frame, operator.frame.transposed()
    reduction = Reduction(operator, level_cuts(operator, tol / checked.scaled_condition, weights), hermitian=False)
    blocks = [reduction.invert(j, 1.0 if weights is None else weights[j]) for j in range(frame.depth)]
    n, start = len(frame.rows._coarse), frame.rows._coarse.start
    coarse = Tiles.from_dense(np.linalg.inv(reduction.coarse()[1][:n, :n])).shifted(start, start)
    levels, transposes = ([Tiles.zeros()] * frame.depth + [block] for block in (coarse, coarse.transposed()))
    size, cut = coarse.peak, max(tol / 8, EPS) * checked.condition
    for j in reversed(range(frame.depth)):
        show_stage("inverting", j, frame.depth)
        alpha, right, left = blocks.pop()
        beta = Tiles.union(times_coarser(right, flipped, levels, j, size, cut))
        gamma = Tiles.union(times_coarser(left.transposed(), frame, transposes, j, size, cut)).transposed()
        levels[j] = thinned(Tiles.union([beta.times(left, plus=alpha, cut=cut), beta, gamma]), cut)
        transposes[j], size = levels[j].transposed(), max(size, levels[j].peak)
    return Unpacked(flipped, Tiles.union(levels), standard=False)
