import jax
import numpy as np
from jax.test_util import check_grads

from twcm_jax._numerics.quadratic import quadratic_form


def test_points_with_their_own_matrices_and_masks():
    rng = np.random.default_rng(0)
    tril = np.tril(0.4 * rng.normal(size=(16, 4, 4)), -1) + np.diag([0.5, 1, 2, 0.1])
    z, seen = rng.normal(size=(4, 16)), (np.arange(16) >> np.arange(4)[:, None] & 1) > 0
    evaluate = jax.jit(lambda tril, z: quadratic_form(tril, list(z), list(seen)))
    found = np.transpose(evaluate(tril, z))
    for factor, point, kept, values in zip(tril, z.T, seen.T, found, strict=True):
        matrix = factor[kept] @ factor[kept].T
        form = point[kept] @ np.linalg.solve(matrix, point[kept])
        np.testing.assert_allclose(values, [form, np.linalg.slogdet(matrix)[1]], atol=1e-10)
    check_grads(evaluate, (tril, z), 2, ["rev"], eps=1e-6, rtol=1e-4)
