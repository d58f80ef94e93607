"""The best tree of pairs: as a baseline for other models, and as a model itself."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import truth

import torchbm as tb
from torchbm.cli.main import main
from torchbm.data.table import observations
from torchbm.learning.tree import Tree

CHAIN = {(0, 3): 0.8, (1, 3): -0.5, (1, 2): 0.6, (2,): 0.3}


def test_it_is_normalised_and_finds_a_chain():
    p = truth.probabilities(CHAIN, 4, 1)
    tree = Tree(observations(truth.states(4), None, weights=(1e7 * p).round()))
    np.testing.assert_allclose(
        tree.log_likelihoods(torch.tensor(truth.states(4))).exp(), p, rtol=1e-3
    )


def test_discover_gives_its_couplings_under_the_names_of_the_data(tmp_path):
    counts = (1e7 * truth.probabilities(CHAIN, 4, 1)).round()
    found = tb.discover(
        pd.DataFrame(truth.states(4), columns=[*"dcba"]), aim="tree", weights=counts
    )
    couplings = {sites: value for sites, value, _ in found.terms() if abs(value) > 1e-4}
    assert couplings == pytest.approx(CHAIN, abs=1e-4)
    tb.save(found, tmp_path / "tree.tbm")
    assert list(tb.load(tmp_path / "tree.tbm").labels) == [*"dcba"] and "tree" in str(found)


def test_on_sites_with_different_numbers_of_states():
    model = truth.Tables([3, 2, 5, 4], [(0, 2), (1, 2), (1, 3), (3,)])
    p = model.probabilities(1.0)
    found = tb.discover(model.values, aim="tree", states=[3, 2, 5, 4], weights=(1e8 * p).round())
    logs = tb.Boltzmann(found).log_prob(torch.as_tensor(model.values))
    np.testing.assert_allclose(logs.detach().exp(), p, rtol=1e-2)


def test_the_command_and_the_limits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("rows.txt", truth.draw(truth.probabilities(CHAIN, 4, 1), 2000), "%d")
    assert main(["discover", "rows.txt", "--aim", "tree", "--json"]) == 0
    sets = {tuple(term["sites"]) for term in json.loads(capsys.readouterr().out)["terms"]}
    assert {sites for sites in sets if len(sites) == 2} == CHAIN.keys() - {(2,)}
    assert tb.discover([[1], [1], [-1]], aim="tree").couplings.item() > 0
    with pytest.raises(ValueError, match="fewer sites"):
        tb.discover(torch.ones(5000, 4097, dtype=torch.int8), aim="tree")


def test_a_fit_below_the_tree_says_so_and_the_advice_helps():
    """Each rare feature comes with three noisy copies, and there are more than hidden units."""
    random = np.random.default_rng(0)
    causes = random.random((3000, 20)) < 0.1
    rows = causes.repeat(4, 1) ^ (random.random((3000, 80)) < [0, 0.01, 0.01, 0.01] * 20)
    train, test = rows[:2000], rows[2000:]
    with pytest.warns(tb.ConvergenceWarning, match=r"below .* tb.discover\(data, aim='tree'\)"):
        rbm = tb.fit(tb.RBM(80, 12), train, updates=100)
    entropy = sum(
        count * -(p * np.log(p) + (1 - p) * np.log(1 - p)) for count, p in [(20, 0.1), (60, 0.01)]
    )
    tree = tb.log_likelihood(tb.discover(train, aim="tree"), test)
    assert truth.distance(tree, -entropy) < truth.BOUND
    assert tb.log_likelihood(rbm, test).mean < tree.mean - 2
