"""The compression of the energies to be matched."""

import numpy as np
import pytest

from rmmfit.identify.fitting.data import ModeData
from rmmfit.mechanics import modes


def test_compressed_data_keep_the_sum_of_squares():
    generator = np.random.default_rng(0)
    energies = generator.uniform(1, 2, (1, 300))
    energies[0, ::7] = np.nan
    data = ModeData((1,), modes.basis(2).draw(300, 0, 1), energies, is_relative=True)
    root = generator.normal(size=(10, 10))
    (seen,) = data.observations
    matrix = root @ root.T
    assert np.sum((seen.rows @ modes.packed(matrix) - seen.target) ** 2) == pytest.approx(
        np.nanmean(data.errors([matrix]) ** 2)
    )
