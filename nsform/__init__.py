"""Dense operators as sparse wavelet forms: apply, multiply, invert and solve them in O(N)."""

from . import bvp, diagnostics, wavelets
from ._errors import CompressionError, CompressionWarning, ConvergenceError
from ._memory import set_memory_limit
from ._workers import set_workers
from .bases.faces import GridBasis, WaveletBasis
from .construct.entries import from_entries
from .construct.kernel import from_kernel
from .construct.matrix import compress
from .construct.toeplitz import circulant, toeplitz
from .forms.kinds import NonStandardForm, StandardForm
from .forms.thin import bordered, low_rank
from .io import load, save
from .linalg.factorization import Factorization, factorize, solve
from .linalg.functions import cosm, expm, sinm, sqrtm
from .linalg.inverse import inv, null_projector, pinv
from .linalg.preconditioner import diagonal_preconditioner
from .linalg.sylvester import solve_continuous_lyapunov, solve_sylvester
from .operators.convolutions import convolution
from .operators.derivatives import derivative, fractional_derivative, fractional_laplacian, hilbert, identity
from .operators.homogeneous import derivative_coefficients
from .operators.multidimensional import riesz
from .operators.symbols import from_symbol
from .plot import spy

__version__ = "0.1.0"

__all__ = [
    "CompressionError",
    "CompressionWarning",
    "ConvergenceError",
    "Factorization",
    "GridBasis",
    "NonStandardForm",
    "StandardForm",
    "WaveletBasis",
    "bordered",
    "bvp",
    "circulant",
    "compress",
    "convolution",
    "cosm",
    "derivative",
    "derivative_coefficients",
    "diagnostics",
    "diagonal_preconditioner",
    "expm",
    "factorize",
    "fractional_derivative",
    "fractional_laplacian",
    "from_entries",
    "from_kernel",
    "from_symbol",
    "hilbert",
    "identity",
    "inv",
    "load",
    "low_rank",
    "null_projector",
    "pinv",
    "riesz",
    "save",
    "set_memory_limit",
    "set_workers",
    "sinm",
    "solve",
    "solve_continuous_lyapunov",
    "solve_sylvester",
    "spy",
    "sqrtm",
    "toeplitz",
    "wavelets",
]
