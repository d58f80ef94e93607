"""One contract for every kind of model, against enumeration under autograd."""

import itertools
import math

import numpy as np
import pytest
import torch
import truth
from torch.distributions import kl_divergence
from truth import BOUND

import torchbm as tb
from torchbm.inference.exact import choice, elimination, enumeration, hidden_sum, tensors

NAN = math.nan
STATES, SETS = [3, 2, 4, 1, 2, 3], [(0,), (1, 0), (2, 4), (3, 5), (0, 2, 5), (4, 5)]
TERMS = truth.random_terms(6, [1, 2, 2, 2, 2, 3, 3, 4], 0, 0.7)


def leaf(*shape, seed=0, scale=0.7):
    generator = torch.Generator().manual_seed(seed)
    return (scale * torch.randn(shape, generator=generator, dtype=torch.float64)).requires_grad_()


def products(values, term):
    return values[:, list(term)].prod(1)


def spin_states(n=6):
    return torch.from_numpy(truth.states(n))


def codes(states=STATES):
    return torch.tensor(list(itertools.product(*map(range, states))))


def one_hot(values, states=STATES):
    return torch.cat(
        [2 * torch.eye(q).double()[values[:, at]] - 1 for at, q in enumerate(states)], 1
    )


def free_energy(machine, spins):
    deep = spin_states(machine.n_deep)
    field = (spins @ machine.dense_weight() + machine.hidden_bias)[:, None]
    own = torch.zeros(1)
    if machine.n_deep:
        field, own = field + deep @ machine.dense_deep_weight().T, deep @ machine.deep_bias
    traced = (torch.logaddexp(field, -field).sum(2) + own).logsumexp(1)
    return machine.offset - spins @ machine.visible_bias - traced


# Each case gives a distribution, all states' values, their log weights [..., states], and leaves.
def hamiltonian(**options):
    beta, fields, values = leaf(3, 1).abs().detach().requires_grad_(), leaf(2, 6), spin_states()
    energies = torch.from_numpy(truth.energies({**TERMS, (): 0.3}, values.numpy()))
    d = tb.Boltzmann(tb.Hamiltonian({**TERMS, (): 0.3}, 6), beta, fields, **options)
    return d, values, fields @ values.T - beta[..., None] * energies, [beta, fields]


def arrays(scale=0.7, **options):
    pairs, others = [[3, 1], [0, 1], [1, 3], [4, 5]], [[2, 0, 4], [5, 2, 2]]
    first, second, values = leaf(5, 4, scale=scale), leaf(2, seed=1, scale=scale), spin_states()
    logs = sum(
        own[..., at, None] * products(values, term)
        for own, terms in ((first, pairs), (second, others))
        for at, term in enumerate(terms)
    )
    d = tb.Boltzmann.from_arrays([(pairs, first), (others, second)], **options)
    return d, values, logs, [first, second]


def couplings_in_the_hundreds(**options):
    return arrays(200.0, **options)


def tables(**options):
    own = {s: leaf(*[2] * (at % 2), *(STATES[x] for x in s), seed=at) for at, s in enumerate(SETS)}
    own[2, 4].data[1, 0] = own[1, 0].data[1, :, 2] = math.inf
    values = codes()
    logs = -sum(table[(..., *values[:, list(sites)].T)] for sites, table in own.items())
    return tb.Boltzmann.from_tables(own, STATES, **options), values, logs, list(own.values())


def hamiltonian_of_tables(**options):
    case, fields, values = truth.Tables(STATES, SETS), leaf(2, sum(STATES)), codes()
    case.tables[2, 4][3, 1] = math.inf
    d = tb.Boltzmann(tb.Hamiltonian.from_tables(case.tables, STATES), 0.8, fields, **options)
    return d, values, fields @ one_hot(values).T - 0.8 * torch.from_numpy(case.energies()), [fields]


def module(**options):
    own, values = tb.IsingModule(tb.Hamiltonian(TERMS, 6)), spin_states()
    features = torch.stack([products(values, term) for term in own.candidates.terms()])
    return (
        tb.Boltzmann(own, 0.9, **options),
        values,
        0.9 * own.couplings @ features,
        [own.couplings],
    )


def of_machine(machine, values, spins, fields=None, **options):
    for at, parameter in enumerate(machine.parameters()):
        parameter.data += leaf(*parameter.shape, seed=at, scale=0.4).data
    logs = -free_energy(machine, spins) + (0 if fields is None else fields @ spins.T)
    leaves = [*machine.parameters(), *[fields] * (fields is not None)]
    return tb.Boltzmann(machine, None, fields, **options), values, logs, leaves


def rbm(**options):
    return of_machine(tb.RBM(6, 4), spin_states(), spin_states(), **options)


def rbm_of_tables(**options):
    fields = leaf(2, sum(STATES), scale=0.3)
    return of_machine(tb.RBM(6, 3, states=STATES), codes(), one_hot(codes()), fields, **options)


def dbm(**options):
    return of_machine(tb.DBM(6, 4, 2), spin_states(), spin_states(), leaf(3, 6), **options)


def mapped_dbm(**options):
    machine = tb.transform(tb.Hamiltonian({(0, 1, 2, 3, 4): 0.5, (1, 4, 5): -0.4}), 1.0)
    return of_machine(machine, spin_states(), spin_states(), **options)


def mapped_tables(**options):
    case = truth.Tables([3, 2, 2], [(0, 1), (0, 1, 2)])
    machine = tb.transform(tb.Hamiltonian.from_tables(case.tables, case.states), 0.5)
    return of_machine(
        machine, codes(case.states), one_hot(codes(case.states), case.states), **options
    )


IN_TABLES = [hamiltonian, arrays, tables, hamiltonian_of_tables, module, mapped_dbm, mapped_tables]
DENSE = [rbm, rbm_of_tables, dbm]
WAYS = [
    *itertools.product(
        [*IN_TABLES, couplings_in_the_hundreds], ["enumeration", "lanes", "tensors"]
    ),
    *itertools.product(DENSE, ["enumeration", "hidden"]),
]


def force(way, monkeypatch):
    never = staticmethod(lambda *_: math.inf)
    monkeypatch.setattr(
        hidden_sum.HiddenSum if way == "enumeration" else enumeration.Enumeration, "cost", never
    )
    if way == "enumeration":
        monkeypatch.setattr(choice, "_NOT_WORTH_A_PLAN", math.inf)
    if way == "tensors":
        monkeypatch.setattr(elimination.Elimination, "_fits_lanes", False)
        monkeypatch.setattr(tensors, "_AT_ONCE", 16)


def marginals_of(logs, values):
    own = values if values.min() >= 0 else (values + 1) // 2
    return torch.einsum(
        "...s,siq->...iq", logs.softmax(-1), torch.eye(int(own.max()) + 1).double()[own.long()]
    )


def entropy_of(logs):
    return -(logs.softmax(-1) * logs.log_softmax(-1).nan_to_num(neginf=0)).sum(-1)


def assert_same(found, wanted, leaves):
    torch.testing.assert_close(found, wanted, atol=1e-8, rtol=1e-8)
    direction = leaf(*found.shape, seed=9).detach()
    ours, theirs = (
        torch.autograd.grad(
            (own * direction).sum(), leaves, retain_graph=True, materialize_grads=True
        )
        for own in (found, wanted)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-8, rtol=1e-7)


def evidence_for(d, values, logs):
    """Four rows that agree with a possible state, each with another mask, before the batch."""
    possible = values[logs.flatten(0, -2).isfinite().all(0) if logs.ndim > 1 else logs.isfinite()]
    rows = possible[torch.linspace(0, len(possible) - 1, 4).long()].double()
    rows[0, 1:], rows[1, 1::2], rows[2, 2] = NAN, NAN, NAN
    rows = rows.view(4, *[1] * len(d.batch_shape), -1)
    agrees = ((rows[..., None, :] == values) | rows[..., None, :].isnan()).all(-1)
    return rows, logs.where(agrees, -math.inf)


@pytest.mark.parametrize(("case", "way"), WAYS)
def test_exact_values_and_gradients(case, way, monkeypatch):
    force(way, monkeypatch)
    d, values, logs, leaves = case()
    assert d.exact and d.converged and not d.errors["marginals"].any()
    assert (d.batch_shape, d.event_shape) == (logs.shape[:-1], values.shape[1:])
    rows, conditional = evidence_for(d, values, logs)
    for own, weights in (d, logs), (d.condition(rows), conditional):
        assert_same(own.log_partition, weights.logsumexp(-1), leaves)
        assert_same(own.marginals, marginals_of(weights, values), leaves)
        assert_same(own.mean, weights.softmax(-1) @ values.double(), leaves)
        if way != "hidden":
            assert_same(own.entropy(), entropy_of(weights), leaves)
        else:
            assert (
                (own.entropy() - entropy_of(weights)).abs() <= BOUND * own.errors["entropy"] + 1e-9
            ).all()
        best = own.log_prob(own.mode)
        torch.testing.assert_close(best, weights.log_softmax(-1).amax(-1))
    assert_same(d.log_prob(rows), conditional.logsumexp(-1) - logs.logsumexp(-1), leaves)
    every = d.log_prob(values.view(len(values), *[1] * len(d.batch_shape), -1))
    assert_same(every.exp(), logs.softmax(-1).movedim(-1, 0), leaves)


@pytest.mark.parametrize(
    ("case", "way"),
    [own for own in WAYS if own[1] != "tensors" and own[0] != couplings_in_the_hundreds],
)
def test_exact_samples(case, way, monkeypatch):
    force(way, monkeypatch)
    d, values, logs, _ = case(seed=0)
    rows, conditional = evidence_for(d, values, logs)
    for own, weights in (d, logs), (d.condition(rows[:2]), conditional[:2]):
        drawn = own.sample((4000,))
        assert (
            drawn.shape == (4000, *weights.shape[:-1], values.shape[1])
            and own.support.check(drawn).all()
        )
        last = drawn.reshape(4000, -1, values.shape[1])[:, -1]
        counts = (last[:, None] == values).all(2).sum(0).numpy()
        wanted = weights.detach().softmax(-1).view(-1, len(values))[-1].numpy()
        assert not counts[wanted == 0].any()
        if (wanted > 0.01).sum() > 2:
            assert (
                truth.count_misfit(counts, wanted)
                < BOUND
                < truth.count_misfit(counts, np.roll(wanted, 1) / 2 + wanted / 2)
            )


@pytest.mark.parametrize("way", ["enumeration", "lanes", "tensors"])
@pytest.mark.parametrize("pair", [(module, hamiltonian), (module, mapped_dbm), (arrays, module)])
def test_kl_divergence(pair, way, monkeypatch):
    force(way, monkeypatch)
    (p, values, ours, first), (q, _, theirs, second) = (case() for case in pair)

    def divergence(logs):
        logs = logs.log_softmax(-1)
        return (logs.exp() * (logs.nan_to_num(neginf=0) - theirs.log_softmax(-1))).sum(-1)

    assert_same(kl_divergence(p, q), divergence(ours), first + second)
    given = p.condition({0: 1})
    assert_same(
        kl_divergence(given, q), divergence(ours.where(values[:, 0] == 1, -math.inf)), first
    )
    assert kl_divergence(p, given).isinf().all()


@pytest.mark.parametrize("case", IN_TABLES + DENSE)
def test_estimates_lie_within_their_errors(case):
    d, values, logs, leaves = case(method="estimated", seed=0, chains=256)
    rows, conditional = evidence_for(d, values, logs)
    for own, weights in (d, logs), (d.condition(rows), conditional):
        for name, found, wanted in (
            ("log_partition", own.log_partition, weights.logsumexp(-1)),
            ("marginals", own.marginals, marginals_of(weights, values)),
            ("entropy", own.entropy(), entropy_of(weights)),
        ):
            assert ((found - wanted).abs() <= (BOUND + 1) * own.errors[name] + 1e-4).all(), name
            assert own.errors[name].max() < 0.1
            # Along the true gradient, the estimated one must have about its length.
            direction = leaf(*found.shape).detach()
            ours, theirs = (
                torch.cat(
                    [
                        g.flatten()
                        for g in torch.autograd.grad(
                            (x * direction).sum(), leaves, retain_graph=True, materialize_grads=True
                        )
                    ]
                )
                for x in (found, wanted)
            )
            assert (ours - theirs).norm() < 0.35 * theirs.norm(), name
        assert not own.exact and own.converged
        torch.testing.assert_close(
            own.log_prob(own.mode), weights.log_softmax(-1).amax(-1), atol=0.3, rtol=0
        )
        assert own.log_prob(own.sample((20,))).isfinite().all()


def test_float32_stays_float32_and_right_at_any_scale():
    grid = tb.models.square(4)
    sites, values = grid.groups[2].sites, spin_states(16)
    couplings = (
        torch.randn(20, 32, generator=torch.Generator().manual_seed(0))
        * torch.logspace(-1, 2.5, 20)[:, None]
    )
    d = tb.Boltzmann.from_arrays([(sites, couplings)])
    logs = couplings.double() @ values[:, sites].prod(2).T
    assert d.log_partition.dtype == d.marginals.dtype == d.sample().dtype == torch.float32
    torch.testing.assert_close(d.log_partition, logs.logsumexp(1).float())
    given = d.condition({0: 1}).mean
    torch.testing.assert_close(
        given,
        (logs.where(values[:, 0] > 0, -math.inf).softmax(1) @ values).float(),
        atol=1e-4,
        rtol=0,
    )


def test_evidence_cuts_a_wide_graph_into_exact_pieces():
    h, generator = tb.models.square(30), torch.Generator().manual_seed(0)
    rows = torch.ones(3, 900).masked_fill(torch.rand(3, 900, generator=generator) < 0.3, NAN)
    rows[:, [1, 29, 30, 870]], rows[:, 0] = 1, NAN
    given = tb.Boltzmann(h, 0.2).condition(rows)
    assert given.exact and given.mean[:, 0].tolist() == pytest.approx([math.tanh(0.8)] * 3)


def test_it_follows_its_module_and_has_gradients_to_whole_spins():
    machine = tb.RBM(5, 3)
    d = tb.Boltzmann(machine)
    before = d.log_partition.item()
    machine.offset.data += 1
    assert d.log_partition.item() == pytest.approx(before - 1)
    spins = spin_states(5).requires_grad_()
    wanted = torch.autograd.grad(-free_energy(machine, spins).sum(), spins)
    torch.testing.assert_close(torch.autograd.grad(d.log_prob(spins).sum(), spins), wanted)


def test_a_training_loop_anneals_only_when_the_value_is_read(monkeypatch):
    from torchbm.inference.estimated import estimator

    case = truth.random_terms(8, [1, 2, 2, 2, 2, 2, 2], 1)
    probs = truth.probabilities(case, 8, 1)
    data, machine = torch.from_numpy(truth.draw(probs, 2000)), tb.RBM(8, 8)
    optimizer = torch.optim.Adam(machine.parameters(), 0.02)
    with monkeypatch.context() as patch:
        patch.setattr(estimator, "annealed", None)
        for step in range(400):
            optimizer.zero_grad()
            d = tb.Boltzmann(machine, method="estimated", seed=step)
            loss = 1e-9 * machine.weight.square().sum() - d.log_prob(data).mean()
            loss += 0
            (loss / 1).backward()
            wanted = float(
                free_energy(machine, data).mean().detach()
                + torch.from_numpy(-truth.free_energies(machine)).logsumexp(0)
            )
            optimizer.step()
    assert abs(loss.item() - wanted) < BOUND * d._solver.annealed.log_z_error  # noqa: SLF001
    assert wanted < -probs @ np.log(probs) + 0.1


def test_chains_that_cannot_be_trusted_say_so():
    d = tb.Boltzmann(tb.models.random_p_spin(80, 3, 600), 3.0, seconds=0.05, seed=0)
    with pytest.warns(tb.ConvergenceWarning, match="more seconds"):
        assert not d.exact and not d.converged and d.errors["log_partition"] > 1


def test_disorder_is_a_batch_and_the_old_call_names_this_class():
    couplings = torch.tensor([[1.0], [0.0], [-2.0]])
    disorder = tb.Disorder(tb.Hamiltonian({(0, 1): 1.0}), couplings)
    torch.testing.assert_close(
        tb.Boltzmann(disorder, 0.5).log_partition, (4 * (couplings[:, 0].double() / 2).cosh()).log()
    )
    with pytest.raises(TypeError, match=r"tb\.Boltzmann"):
        tb.log_partition(disorder, 1.0)
    with pytest.warns(UserWarning, match="drops the gradient.*tb.Boltzmann"):
        tb.log_partition(tb.RBM(2, 2))


def test_the_old_calls_take_missing_entries_clamps_and_modules():
    h = tb.Hamiltonian({(0, 1): 1.0, (1,): 0.5})
    logs = -torch.from_numpy(truth.energies(h.terms(), truth.states(2)))
    rows = np.ma.array([[1, 1], [-1, 1]], mask=[[0, 1], [0, 0]])
    wanted = (logs[:2].logsumexp(0) + logs[2]) / 2 - logs.logsumexp(0)
    assert tb.log_likelihood(h, rows, beta=1.0).mean == pytest.approx(float(wanted))
    assert tb.log_partition(h, 1.0, clamp={0: 1}).mean == pytest.approx(
        float(logs[:2].logsumexp(0))
    )
    assert (
        truth.distance(tb.log_partition(h, 1.0, "ais", clamp={0: 1}), float(logs[:2].logsumexp(0)))
        < BOUND
    )
    machine = rbm()[0]._source.module  # noqa: SLF001
    for own, lowest in (
        (machine, truth.free_energies(machine).min()),
        (tb.IsingModule(h), -1.5),
        (tb.transform(h, 2.0), -3),
    ):
        found = tb.minimize(own)
        assert found.energy == pytest.approx(lowest) and found.proved


UNLIKE = {(0, 1): [[math.inf, 0], [0, math.inf]]}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: tb.Boltzmann.from_tables(UNLIKE, 2).condition([[0, 1], [1, 1]]),
            r"impossible at \[1\]",
        ),
        (lambda: tb.Boltzmann(tb.RBM(2, 2)).condition({0: 1}).condition({0: -1}), "contradicts"),
        (lambda: tb.Boltzmann.from_arrays([([[0, 1]], [NAN])]), "must be finite"),
        (lambda: tb.Boltzmann.from_tables({(0,): [NAN, 0]}, 2), "NaN"),
        (
            lambda: tb.Boltzmann.from_arrays(
                [([[0]], torch.ones(2, 1)), ([[1]], torch.ones(3, 1))]
            ),
            "do not broadcast",
        ),
        (
            lambda: tb.Boltzmann(tb.RBM(2, 2), fields=torch.ones(3, 2)).log_prob(torch.ones(2, 2)),
            "do not broadcast",
        ),
        (lambda: tb.Boltzmann(tb.RBM(2, 2)).log_prob([0, 1]), "0/1"),
        (lambda: tb.Boltzmann(tb.RBM(2, 2), 0.5), "leave beta out"),
        (lambda: tb.Boltzmann(tb.models.square(40), 1, method="exact").marginals, "past all three"),
        (lambda: tb.Boltzmann(tb.RBM(2, 2)).sample((10**10,)), "draw fewer"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_an_own_loop_with_centred_steps_learns_lopsided_data():
    """Each row is one of four sparse patterns, with noise: its entropy is known."""
    torch.manual_seed(0)
    patterns = torch.where(torch.arange(80) // 10 == torch.arange(4)[:, None], 1.0, -1.0)
    data = patterns[torch.randint(4, (3000,))] * torch.where(torch.rand(3000, 80) < 0.02, -1, 1)
    entropy = math.log(4) - 80 * (0.02 * math.log(0.02) + 0.98 * math.log(0.98))
    rbm = tb.RBM(80, 6)
    optimizer = tb.optimizer_for(rbm, data, 0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 400)
    for _ in range(400):
        optimizer.zero_grad()
        (-tb.Boltzmann(rbm).log_prob(data[torch.randint(3000, (128,))]).mean()).backward()
        optimizer.step()
        schedule.step()
    assert -tb.log_likelihood(rbm, data).mean == pytest.approx(entropy, abs=0.5)
    with pytest.raises(TypeError, match="dense RBM"):
        tb.optimizer_for(tb.DBM(80, 4, 2), data)
