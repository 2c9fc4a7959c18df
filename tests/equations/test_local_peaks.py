import jax.numpy as jnp
import numpy as np
import pytest

from jaxmor._equations.local_peaks import local_peaks


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
@pytest.mark.parametrize("top", [0.5, 1.01, 2.3, 3.99, 5.0])
def test_a_peak_is_found_up_to_the_ends_of_the_samples(xp, top):
    found = local_peaks(lambda w: 1 / (1 + (w - top) ** 2), xp.array([1.0, 2, 3, 4, 4, 4]))
    assert found[0] == pytest.approx(np.clip(top, 1, 4), abs=1e-6)
