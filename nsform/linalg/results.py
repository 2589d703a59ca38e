"""The last step of every function of a form: the final cut, the error, and what the user must be told."""

from typing import NamedTuple

from scipy.linalg import LinAlgWarning

from .._errors import warn
from ..blocks.mirror import Mirror
from ..forms.accuracy import ITERATION_SHARE, NO_DIGIT, SHORTFALL, Accuracy
from ..forms.contents import Contents
from ..forms.cutting import cut_to_accuracy
from ..forms.error import Error
from ..forms.growth import announce_fill, keeps_fixed_share
from ..forms.norm import QUICK, estimate_norm
from ..forms.unpacked import Unpacked


class Computed(NamedTuple):
    """An operator before its final cut, and its absolute errors.

    Attributes
    ----------
    added, allowed : float
        What computing it has added, and what that was allowed.
    inherited : float
        What the operand's own error has become.
    cause : str
        What magnifies errors here, and what to try, as the end of a warning.
    """

    value: Unpacked
    added: float
    allowed: float
    inherited: float
    cause: str


def delivered(name: str, result: Computed, accuracy: Accuracy, operand: Contents) -> Contents:
    """The result of the function `name`, cut to `accuracy`, as the same kind of form as its operand."""
    value, symmetric = result.value, accuracy.bounded and operand.core.coefficients.packed.mirror
    mirror, moved = _mirror_within(result, accuracy) if symmetric else (None, 0.0)
    core = cut_to_accuracy(value.frame, [mirror.folded(value.tiles) if mirror else value.tiles], accuracy, mirror)
    core = core.plus_error(Error.anywhere(result.added + moved + result.inherited))
    error = core.error.total / max(value.coefficients.norm, core.error.total) if core.error.total else 0.0
    if error >= NO_DIGIT or result.added > SHORTFALL * result.allowed:
        warn(
            f"{name} can promise a relative error of only {error:.1e}"
            f"{', so the result may have no correct digit' if error >= NO_DIGIT else ''}: {result.cause}",
            LinAlgWarning,
        )
    if not keeps_fixed_share(operand.core.coefficients, operand.standard):  # or else the user has been told
        remedy = f"Pass {name} a larger tol, or use a method that only applies or factorizes the operator."
        announce_fill(core.coefficients, value.standard, accuracy, remedy)
    return Contents(core, accuracy, operand.dtype, value.standard).converted(operand.standard)


def _mirror_within(result: Computed, accuracy: Accuracy) -> tuple[Mirror | None, float]:
    """A symmetry that the result can be given within what is left of its share, if any, and how far that moves it."""
    value = result.value.coefficients
    room = min(result.allowed, ITERATION_SHARE * accuracy.allowed(value.norm)) - result.added
    for kind in Mirror if value.packed.is_complex else (Mirror.SYMMETRIC, Mirror.SKEW):
        image = (value.adjoint if kind.conjugates else value.transposed()).scaled(kind.sign)
        if (moved := estimate_norm(*value.minus(image), value.frame.columns.n, QUICK) / 2) <= room:
            return kind, moved
    return None, 0.0
