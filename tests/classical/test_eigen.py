import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skdoa.classical._eigen import leading_eigenpairs


@example([1, 1, 1], 0.5, 8)  # Equal eigenvalues.
@example([1, 1e-8], 0, 16)  # No noise, and a source far below the other.
@example([1, 1 - 1e-13], 0.99, 16)
@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=5), st.floats(0, 0.99), st.integers(6, 40))
def test_finds_the_subspace_that_was_put_in(leading, noise, size):
    count, rng = len(leading), np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((20, size, 2 * size)).view(complex))[0]
    spectrum = np.r_[sorted(leading)[::-1], np.full(size - count, noise * min(leading))]
    spectrum /= spectrum.mean()
    covariance = (basis * spectrum) @ basis.conj().swapaxes(1, 2)
    covariance[-1] = 0
    values, vectors = leading_eigenpairs(covariance, count)
    assert_allclose(values[:-1], np.tile(spectrum[:count], (19, 1)), atol=1e-12)
    assert_allclose(vectors.conj().swapaxes(1, 2) @ vectors - np.eye(count), 0, atol=1e-12)
    assert_allclose(basis[:-1, :, count:].conj().swapaxes(1, 2) @ vectors[:-1], 0, atol=1e-6)
