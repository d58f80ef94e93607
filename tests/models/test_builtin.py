import numpy as np
from cases import relations

from torchbm import models
from torchbm.simulation.simulated_annealing import satisfying_states


def test_new_models():
    h = models.xorsat(30, 4, 2, seed=3)
    assert np.bincount(h.structure.sites).tolist() == [2] * 30 and h.groups.keys() == {4}
    assert h.energy(satisfying_states(h)) == -15 and (h.couplings < 0).any()
    gauge, star = models.z2_gauge(3), np.ones(81)
    star[[0, 1, 2, 3 * 18, 3 * 6 + 1, 3 * 2 + 2]] = -1  # the six links at the origin
    assert len(gauge.couplings) == 81 and gauge.energy(star) == -81
    assert relations(models.newman_moore(8)).tolist() == [0]
    assert satisfying_states(models.triangular(3, -1.0)) is None
