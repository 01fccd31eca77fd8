import numpy as np
import pytest

import snls_torch as snls
from snls_torch.equations.maps.general import Integral, noise_weights
from tests.support import setting


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"a": [[0.5, 0.5]]}, "a must have shape"),
        ({"a": [[np.nan]]}, "not finite"),
        ({"a": [[1], [1, 2]]}, "regular array"),
        ({"b": []}, "at least one"),
        ({"c": 0}, r"c must lie in \(0, 1\]"),
        ({"nodes": [0.5, 0.5]}, "distinct"),
        ({"p": [0, 1]}, "p has 2"),
        ({"b_noise": [1, 1]}, "b_noise must have shape"),
    ],
)
def test_a_malformed_tableau_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        snls.Tableau(**{"a": [[0.5]], "b": [1.0], **change})


def test_euler_is_refused_with_multiplicative_noise_only():
    euler = snls.ResonanceRK(snls.tableaux.EULER)
    assert not euler.tableau.is_stratonovich
    assert all(t.is_stratonovich for t in (snls.tableaux.MIDPOINT, snls.tableaux.GAUSS, snls.tableaux.HEUN))
    with pytest.raises(ValueError, match=r"Stratonovich.*MIDPOINT"):
        snls.solve(*setting(), 0.1, 0.01, euler)
    assert snls.solve(*setting(noise=snls.AdditiveNoise()), 0.1, 0.01, euler).final.isfinite().all()


def test_an_inconsistent_tableau_is_refused():
    with pytest.raises(ValueError, match="does not converge"):
        snls.solve(*setting(noise=None), 0.1, 0.01, snls.ResonanceRK(snls.Tableau([[0.25]], [0.5])))


def test_integrals_over_part_of_a_step_have_the_brownian_covariance():
    weights, _ = noise_weights((0.0,), tuple(Integral((1.0,), c) for c in (0.25, 0.6, 1.0)))
    limits = np.array([0.25, 0.6, 1.0])
    np.testing.assert_allclose(weights[:, 0] @ weights[:, 0].T, np.minimum.outer(limits, limits), atol=1e-13)
