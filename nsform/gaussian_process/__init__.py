"""Exact Gaussian-process regression at a hundred thousand points, behind scikit-learn's interface."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "nsform.gaussian_process needs scikit-learn: pip install 'nsform[sklearn]'", name="sklearn"
    )

from .regressor import GaussianProcessRegressor

__all__ = ["GaussianProcessRegressor"]
