import copy
import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import nsform
from tests.problems import assert_adjoint, assert_close, error, laplacian, random, twisted, warped

MATRICES = {
    "real": warped(203),
    "complex": twisted(200),
    "220 x 160": twisted(220, 160),
    "30 x 300": twisted(30, 300).real,
    "single": warped(150).astype("f4"),
    "tiny": warped(7),
}


@cache
def build(name, standard):
    form = nsform.compress(MATRICES[name], tol=1e-6 if name == "single" else 1e-10)
    return form.to_standard() if standard else form


@pytest.fixture(params=[(name, standard) for name in MATRICES for standard in (False, True)], ids=str)
def case(request):
    name, standard = request.param
    return build(name, standard), MATRICES[name], 1e-5 if name == "single" else 1e-9


def operands(n):
    x = 9 * random(n, 20)
    frozen = x.copy()
    frozen.flags.writeable = False
    yield from (x[:, 0], x[:, :1], x[:, :2], x[:, 3:8], x, x[:, :0], x[::-1, ::2], np.asfortranarray(x), frozen)
    yield from (x.astype(dtype) for dtype in ("i1", "?", "f4", ">f8", "c8"))
    yield from (x[:, 0].astype(dtype) for dtype in ("i1", "?", "f4", ">f8"))
    yield from (random(n, dtype=complex), random(n, 9, dtype=complex), x[:, 0].tolist(), x.tolist(), frozen[:, 0])
    yield from (x.view(np.matrix), np.broadcast_to(x[0], (n, 20)), random(2, n, 3))


def test_operands_give_what_the_dense_matrix_gives(case):
    form, matrix, tol = case
    for a, b in (
        (form, matrix),
        (form.T, matrix.T),
        (form.H, matrix.conj().T),
        ((1j * form).H, (1j * matrix).conj().T),
    ):
        for x in operands(a.shape[1]):
            found, expected = a @ x, np.asarray(b @ x)
            assert found.dtype == expected.dtype
            assert_close(found, expected, max(tol, 10 * np.finfo(found.dtype).eps))
    assert_adjoint(form)


def test_scipys_methods_and_products_from_the_left(case):
    form, matrix, tol = case
    (m, n), adjoint = form.shape, matrix.conj().T
    x, y = random(n, 3), random(m, 3, dtype=complex)
    assert_close(form.matvec(x[:, 0]), matrix @ x[:, 0], tol)
    assert_close(form.rmatvec(y[:, 0]), adjoint @ y[:, 0], tol)
    assert_close(form.matmat(x), matrix @ x, tol)
    assert_close(form.rmatmat(y), adjoint @ y, tol)
    assert_close(form.matmat(sp.csr_array(x)), matrix @ x, tol)
    assert_close(form @ sp.coo_array(x[:, 0]), matrix @ x[:, 0], tol)
    for left in (y.T, y[:, 0], y.T.tolist(), random(2, 3, m)):
        assert_close(left @ form, left @ matrix, tol)


def test_results_are_fresh_and_operands_untouched():
    form, x = build("real", False), random(203)
    first, second = form @ x, form @ (2 * x)
    assert_close(2 * first, second, 1e-15)
    np.testing.assert_array_equal(x, random(203))


def test_a_nan_operand_leaves_no_trace():
    form = build("real", False)
    for shape in ((203,), (203, 3), (203, 8)):
        assert np.isnan(form @ np.full(shape, np.nan)).all()
        assert_close(form @ random(*shape), MATRICES["real"] @ random(*shape), 1e-9)


def test_arithmetic_gives_forms(case):
    form, matrix, tol = case
    band = sp.eye_array(*form.shape) - 2 * sp.eye_array(*form.shape, k=1)
    ones = sp.eye_array(*form.shape, dtype=bool)
    for found, expected in [
        (-form, -matrix),
        (sum([form, form]), 2 * matrix),
        (2 * form, 2 * matrix),
        (form * np.array(3), 3 * matrix),
        (np.float64(2) * form, 2 * matrix),
        (form / (2 - 1j), matrix / (2 - 1j)),
        (form.conj(), matrix.conj()),
        (form + 1j * form.to_standard(), (1 + 1j) * matrix),
        (3 * form - form.to_nonstandard(), 2 * matrix),
        (form.H + form.T, matrix.conj().T + matrix.T),
        (form + band, matrix + band),
        (band - form, band - matrix),
        (sp.csr_matrix(band) + form, band + matrix),
        (form - ones, matrix - ones.toarray()),
        (form + sparse.COO(band.tocoo()), matrix + band),
    ]:
        assert type(found) is type(form)
        assert error(found, expected) <= tol
    assert (form - form).nnz == (0 * form).nnz == 0
    assert (2.5 * form).dtype == form.dtype


def test_other_operators_give_lazy_results():
    form, matrix = build("real", False), MATRICES["real"]
    for other in (aslinearoperator(matrix), nsform.compress(matrix, wavelet="db4")):
        for found, expected in (
            (form + other, 2 * matrix),
            (other - 2 * form, -matrix),
            (form @ other, matrix @ matrix),
        ):
            assert isinstance(found, LinearOperator) and not isinstance(found, nsform.NonStandardForm)
            assert_close(found @ np.eye(203), expected, 1e-7)


def test_diagonals_and_trace(case):
    form, _, _ = case
    matrix, tol = form.toarray(), 100 * float(np.finfo(form.dtype).eps)
    for k in (0, 3, -20, 1000, np.int8(-128), np.uint64(1)):
        assert form.diagonal(k).dtype == form.dtype
        np.testing.assert_allclose(form.diagonal(k), matrix.diagonal(k), atol=tol)
    assert form.trace() == pytest.approx(matrix.trace(), abs=100 * tol)


@pytest.mark.slow
def test_diagonal_of_a_large_form():
    n = 2**16
    diagonal = random(n)
    form = nsform.from_entries(lambda i, j: 1 / (i - j), n, diagonal=diagonal)
    np.testing.assert_allclose(form.diagonal(), diagonal, atol=1e-7)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"])
def test_copies(case, clone):
    form, _, _ = case
    for original in (form, form.T, form @ form.H):
        np.testing.assert_array_equal(clone(original).toarray(), original.toarray())
        assert type(clone(original) + original) is type(form)
    matrix = clone(form.matrix)
    assert matrix.basis == form.basis and (matrix != form.matrix).nnz == 0


def test_printing_shows_the_scales():
    form = build("real", False)
    lines = str(form).splitlines()
    assert lines[2].split()[:7] == ["1", "101", "x", "101", *(f"{block.nnz:,}" for block in form.blocks[0])]
    assert len(lines) == len(form.blocks) + 4 and f"{form.nnz:,} coefficients" in lines[-1]
    assert "coarse" in str(build("30 x 300", True).H) and "coarse" in str(0 * build("tiny", False))


def test_misuse_is_explained():
    form = build("real", False)
    for call, kind, message in [
        (lambda: form @ np.ones(5), ValueError, "dimension mismatch"),
        (lambda: np.ones(5) @ form, ValueError, "dimension mismatch"),
        (lambda: form + laplacian(5), ValueError, "dimension mismatch"),
        (lambda: form @ build("tiny", False), ValueError, "shape mismatch"),
        (lambda: form @ np.array(["a"] * 203), TypeError, "numbers"),
        (lambda: form @ 2, ValueError, "Scalar"),
        (lambda: form + 1, TypeError, "unsupported"),
        (lambda: form / 0, ZeroDivisionError, "zero"),
        (lambda: np.nan * form, ValueError, "finite"),
        (lambda: np.asarray(form, float), TypeError, "toarray"),
        (lambda: nsform.identity(2**22).toarray(), nsform.CompressionError, "dense"),
        (lambda: form**-1, ValueError, "nsform.inv"),
        (lambda: form.threshold(-1), ValueError, "threshold"),
        (lambda: form.truncate(1.5), TypeError, "integer"),
        (lambda: setattr(form, "nnz", 3), AttributeError, "nnz"),
    ]:
        with pytest.raises(kind, match=message):
            call()
