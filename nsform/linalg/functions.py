"""The exponential, sine, cosine and square root of a form.

None of these iterations corrects itself. Each therefore measures what its products drop, bounds how the later
steps amplify that, and runs again with lower cuts if the bound exceeds `tol`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from .._errors import warn
from .._progress import Advance, no_progress, progress_bar
from ..forms.accuracy import EPS, Accuracy, cut_to_accuracy
from ..forms.coefficients import Coefficients
from ..forms.form import Form
from ..forms.product import multiply, product_error
from ..forms.unpacked import Unpacked
from .inverse import Kind
from .operands import as_tol, require_form, scale_weights
from .schulz import defect
from .selection import checked_factors

_ERROR_PER_CUT = 16  # of one product, roughly
_SHARE = 0.4  # of tol, for all that the steps drop; the final cut has the rest


class Inexact(NamedTuple):
    """An operator, and a bound on its absolute error."""

    value: Unpacked
    error: float

    @property
    def norm(self) -> float:
        return self.value.coefficients.norm


def _times(a: Inexact, b: Inexact, working: float) -> Inexact:
    """The product, cut to a relative accuracy of about `working`."""
    if not (bound := a.norm * b.norm) < 1e300:
        raise OverflowError("the result overflows float64; scale the operator down, or shift it")
    result = multiply(a.value, b.value, max(working / _ERROR_PER_CUT, EPS / 4) * bound)
    added = product_error(result.coefficients, a.value.coefficients, b.value.coefficients)
    return Inexact(result, a.error * b.norm + b.error * a.norm + added)


def _sum(terms: Sequence[Inexact], factors: Sequence[float]) -> Inexact:
    error = sum(abs(factor) * term.error for term, factor in zip(terms, factors, strict=True))
    return Inexact(Unpacked.combination([term.value for term in terms], factors), error)


def _degree(working: float) -> int:
    """Where the exponential series can stop, for an argument of norm up to 1."""
    return next(m for m in range(2, 20) if math.factorial(m + 1) * max(working, EPS) > 4)


def _polynomials(x: Inexact, coefficients: Sequence[Sequence[float]], working: float) -> list[Inexact]:
    """Polynomials in x by the method of Paterson and Stockmeyer, in about twice the root of the degree products."""
    powers = [Inexact(x.value.identity(), 0.0), x]
    while (len(powers) - 1) ** 2 < len(coefficients[0]) - 1:
        powers.append(_times(powers[-1], x, working))
    results, width = [], len(powers) - 1
    for series in coefficients:
        start = max(len(series) - 2, 0) // width * width
        total = _sum(powers[: len(series) - start], series[start:])
        for k in range(start - width, -1, -width):
            higher = _times(total, powers[-1], min(working / (total.norm or 1), 0.1))
            total = _sum([*powers[:-1], higher], [*series[k : k + width], 1.0])
        results.append(total._replace(error=total.error + working / 4 * min(x.norm, 1)))  # and the terms left out
    return results


def _exponential(x: Unpacked, halvings: int, tol: float, advance: Advance) -> Inexact:
    working = tol / 2**halvings / 8
    series = [1 / math.factorial(k) for k in range(_degree(working) + 1)]
    (result,) = _polynomials(Inexact(x, 0.0), [series], working)
    for k in range(halvings):
        advance(1)
        result = _times(result, result, tol / 2 ** (halvings - 1 - k) / (2 * halvings))
    return result


def _sine_and_cosine(x: Unpacked, halvings: int, tol: float, advance: Advance) -> tuple[Inexact, Inexact]:
    working, argument = tol / 2**halvings / 16, Inexact(x, 0.0)
    series = [[(-1) ** k / math.factorial(2 * k + odd) for k in range(_degree(working) // 2 + 1)] for odd in (1, 0)]
    sinc, cosine = _polynomials(_times(argument, argument, working), series, working)
    sine = _times(argument, sinc, working)
    if not halvings:
        return sine, cosine
    # These steps square cos + i sin and cos - i sin. Errors grow half as fast as they would in 2 cos**2 - 1.
    s, c, error = sine.value, cosine.value, sine.error + cosine.error
    for k in range(halvings):
        advance(1)
        working = tol / 2 ** (halvings - 1 - k) / (8 * halvings)
        growth = 2 * max(_norm_of_sum(c.coefficients, sign, s.coefficients) for sign in (1j, -1j))
        sine, cosine = Inexact(s, 0.0), Inexact(c, 0.0)
        half = _times(sine, cosine, working)
        cosine = _times(_sum([cosine, sine], [1, 1]), _sum([cosine, sine], [1, -1]), working)
        s, c, error = half.value.scaled(2), cosine.value, growth * error + 2 * half.error + cosine.error
    return Inexact(s, error), Inexact(c, error)


def _norm_of_sum(a: Coefficients, factor: complex, b: Coefficients) -> float:
    return a.distance(b.scaled(-factor))


def _evaluate(
    name: str,
    A: Kind,
    tol: float | None,
    threshold: float | None,
    progress: bool,
    compute: Callable[[float, Advance], tuple[Inexact, float]],
) -> Kind:
    """Run ``compute(working tol)``, which also says how much it magnifies A's absolute error, until it meets tol."""
    accuracy = Accuracy.requested(tol, threshold, A._accuracy)
    working = _SHARE * as_tol(accuracy, 1.0)
    with progress_bar(progress, name, None) as advance:
        before = np.inf
        while True:
            result, sensitivity = compute(working, advance)
            allowed = _SHARE * as_tol(accuracy, result.norm) * result.norm
            if result.error <= allowed or result.error > before / 2 or working < EPS:
                break
            before, working = result.error, working * np.clip(0.5 * allowed / result.error, 1e-6, 0.1)
    error = result.error + sensitivity * A._approximation.error
    # The error of a differential operator is relative to each scale, and so is not magnified like that.
    swamped = error > 0.1 * result.norm and scale_weights(A) is None
    if swamped or result.error > 25 * max(allowed, 16 * EPS * result.norm):
        warn(
            f"{name} can promise a relative error of only {min(error / (result.norm or error), 1):.1e}: the norm of "
            "the operator, or cancellation, magnifies rounding and the form's own error that much. Scale the operator "
            "down, build it with a smaller tol, or accept this by passing a larger one.",
            LinAlgWarning,
        )
    cut = cut_to_accuracy(result.value.frame, [result.value.tiles], accuracy)
    return type(A)(cut._replace(error=cut.error + error), accuracy, A.dtype)


def _halved(form: Form) -> tuple[Unpacked, int]:
    """The form, halved until its norm is below 1, and how often that was."""
    if (halvings := max(0, math.frexp(1.1 * form._coefficients.norm)[1])) > 52:
        raise ValueError(f"the norm of the operator is {form._coefficients.norm:.1e}: rounding would leave no digit")
    return Unpacked.of(form._coefficients, form._standard).scaled(0.5**halvings), halvings


def expm(A: Kind, *, tol: float | None = None, threshold: float | None = None, progress: bool = False) -> Kind:
    """The exponential of a square form, by Taylor's series for ``A / 2**s`` and s squarings.

    Parameters
    ----------
    A : NonStandardForm or StandardForm
    tol, threshold : float, optional
        The default is A's own. The result is within `tol` of the function of the form. Its `error_estimate`
        adds a bound on what A's own error can do, which grows with the norm of A.
    progress : bool
        Show a progress bar.

    Warns
    -----
    scipy.linalg.LinAlgWarning
        If rounding errors, which the squarings magnify by about the norm of A, may exceed 10 tol.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> second_difference = np.r_[-2, 1, np.zeros(509), 1]
    >>> heat = nsform.expm(100 * nsform.circulant(second_difference, boundary="periodic"))
    >>> np.allclose(heat @ np.ones(512), 1)
    True
    """
    x, halvings = _halved(require_form(A, "expm", one_basis=True))

    def compute(working: float, advance: Advance) -> tuple[Inexact, float]:
        result = _exponential(x, halvings, working, advance)
        return result, result.norm

    return _evaluate("expm", A, tol, threshold, progress, compute)


def _trigonometric(name: str, A: Kind, tol: float | None, threshold: float | None, progress: bool) -> Kind:
    x, halvings = _halved(require_form(A, name, one_basis=True))

    def compute(working: float, advance: Advance) -> tuple[Inexact, float]:
        sine, cosine = _sine_and_cosine(x, halvings, working, advance)
        return (sine, cosine.norm) if name == "sinm" else (cosine, sine.norm)

    return _evaluate(name, A, tol, threshold, progress, compute)


def sinm(A: Kind, *, tol: float | None = None, threshold: float | None = None, progress: bool = False) -> Kind:
    """The sine of a square form, by Taylor's series and the double-angle formulas. See `expm` for the options.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> nsform.sinm(nsform.compress([[np.pi / 6]])).toarray().round(7)
    array([[0.5]])
    """
    return _trigonometric("sinm", A, tol, threshold, progress)


def cosm(A: Kind, *, tol: float | None = None, threshold: float | None = None, progress: bool = False) -> Kind:
    """The cosine of a square form, by Taylor's series and the double-angle formulas. See `expm` for the options.

    Examples
    --------
    >>> import numpy as np, nsform
    >>> nsform.cosm(nsform.compress([[np.pi / 3]])).toarray().round(7)
    array([[0.5]])
    """
    return _trigonometric("cosm", A, tol, threshold, progress)


def sqrtm(A: Kind, *, tol: float | None = None, threshold: float | None = None, progress: bool = False) -> Kind:
    """The positive definite square root of a Hermitian positive definite form.

    This is the coupled Newton-Schulz iteration, in about 1.3 log(condition) + 5 steps of three products.
    See `expm` for the options.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is not Hermitian, is singular, or is not positive definite.

    Examples
    --------
    >>> import nsform
    >>> nsform.sqrtm(nsform.compress([[5, 4], [4, 5]])).toarray().round(7)
    array([[2., 1.],
           [1., 2.]])
    """
    coefficients = require_form(A, "sqrtm", one_basis=True)._coefficients
    norm = coefficients.estimate_norm(steps=12)
    if coefficients.distance(coefficients.adjoint) > 4 * A._approximation.error + 100 * EPS * norm:
        raise np.linalg.LinAlgError("sqrtm needs a Hermitian positive definite operator, and this one is not Hermitian")
    condition = checked_factors(A, as_tol(A._accuracy, norm), no_progress).condition
    a = Unpacked.of(coefficients, A._standard).scaled(1 / norm)

    def compute(working: float, advance: Advance) -> tuple[Inexact, float]:
        root, error = _square_root(a, condition, working, advance)
        return Inexact(root.scaled(math.sqrt(norm)), error * math.sqrt(norm)), math.sqrt(condition / norm) / 2

    return _evaluate("sqrtm", A, tol, threshold, progress, compute)


def _square_root(a: Unpacked, condition: float, tol: float, advance: Advance) -> tuple[Unpacked, float]:
    """The root of an operator of norm near 1, and its error. Y tends to the root, and Z to its inverse."""
    cut = max(tol / math.sqrt(condition) / (4 * _ERROR_PER_CUT), EPS / 4)
    y, z = a, (identity := a.identity())
    before = np.inf
    for _ in range(int(1.3 * math.log(condition)) + 20):
        t = Unpacked.combination([identity, multiply(z, y, cut)], [1.5, -0.5])
        y, z = multiply(y, t, cut), multiply(t, z, cut * z.sizes[0])
        advance(1)
        if not (left := defect(z.coefficients, y.coefficients)) < 1.1:
            break
        # An eigenvalue that is still off by a factor 1 - left is off by left / 2 times its root.
        if left <= tol / 4 or before / 2 < left < 0.01:
            return y, product_error(a.coefficients, y.coefficients, y.coefficients) * math.sqrt(condition) / 2
        before = left
    raise np.linalg.LinAlgError(
        "sqrtm needs a positive definite operator, and its iteration diverged: this one has a negative eigenvalue, "
        "or one too small for its accuracy. Negate it, add a multiple of the identity, or build it with a smaller tol."
    )
