"""Where a machine's training starts."""

from __future__ import annotations

import torch

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.models.hamiltonian import Hamiltonian
from torchbm.nn import DBM, RBM, IsingModule, Machine
from torchbm.nn.exact import in_order_of
from torchbm.nn.machine import states_of

_FRESH_FIELD = 0.5  # `reset_parameters` gives about 0.3
_HIDDEN_BIAS = 0.3
_FAINT = 0.1  # of their weights, for units that should disturb little and can still learn


def is_untrained(machine: Machine) -> bool:
    """Whether it is dense, has nothing frozen, and is as its constructor left it."""
    if machine.edges is not None or not all(p.requires_grad for p in machine.parameters()):
        return False
    field = float(machine.weight.detach().double().square().sum(0).mean()) ** 0.5
    return not machine.visible_bias.any() and field <= _FRESH_FIELD


def new_rbm(data: Observations, n_hidden: int, seed: int) -> RBM:
    """A float32 RBM on the data's sites and device, which starts as its independent spins."""
    states = states_of(data.encoding).get("states")
    options = {"seed": seed, "dtype": torch.float32, "device": data.spins.device}
    rbm = RBM(data.n_sites, n_hidden, states=None if states is None else states.tolist(), **options)  # type: ignore[arg-type]
    start_from_data(rbm, data)
    return rbm


@torch.no_grad()
@checks.full_precision()
def start_from_data(machine: Machine, data: Observations) -> None:
    """Make an untrained machine the model of independent spins. Others stay as they are."""
    if not is_untrained(machine):
        return
    fields = data.encoding.fields(data.means).to(machine.weight)
    # Without a bias a hidden unit encodes even orders alone, and nothing draws it away from there.
    signs = 1 - 2 * (torch.arange(machine.n_hidden, device=fields.device) % 2)
    hidden = _HIDDEN_BIAS * signs.to(fields)
    machine.hidden_bias.add_(hidden - data.encoding.means(fields) @ machine.weight)
    machine.visible_bias.copy_(fields - machine.weight @ hidden.tanh())


@torch.no_grad()
@checks.full_precision()
def start_from_layers(dbm: DBM, lower: RBM, upper: RBM, hidden: Observations) -> None:
    """Stack an RBM of the data and one of its `hidden` units' states.

    The lower one already gives the hidden units most of their correlations. So the upper one comes
    in faintly, and about the hidden units' means, which it then leaves as they are.
    """
    for name, parameter in lower.named_parameters():
        getattr(dbm, name).copy_(parameter)
    dbm.deep_weight.copy_(_FAINT * upper.weight)
    dbm.deep_bias.copy_(-hidden.means.to(dbm.weight) @ dbm.deep_weight)


@torch.no_grad()
def start_from_terms(machine: Machine, terms: Hamiltonian | IsingModule) -> None:
    """Give a dense machine's first units the exact weights for `terms` at beta = 1."""
    if machine.edges is not None:
        raise TypeError("start= is for a dense machine; tb.transform gives the exact sparse one")
    model = in_order_of(machine, terms.hamiltonian() if isinstance(terms, IsingModule) else terms)
    exact: RBM | DBM
    if machine.n_deep and model.order > 3:
        exact = DBM.from_hamiltonian(model, 1.0)
    else:
        exact = RBM.from_hamiltonian(model, 1.0, single_layer=True)
    if exact.n_hidden > machine.n_hidden or exact.n_deep > machine.n_deep:
        sizes = [machine.n_sites, exact.n_hidden, max(exact.n_deep, machine.n_deep)]
        raise ValueError(
            f"a start from these terms needs {exact.n_hidden} hidden units"
            f"{f' and {exact.n_deep} deep ones' if exact.n_deep else ''}, and the machine has "
            f"{machine.n_hidden}; use tb.{type(machine).__name__}{tuple(filter(None, sizes))} "
            "or a wider one"
        )
    weights, biases = machine.weights_and_biases()
    *values, _ = exact.to_dense()
    for weight in weights:
        weight.mul_(_FAINT)
    for ours, theirs in zip(weights, values[: len(values) // 2], strict=False):
        ours[: theirs.shape[0], : theirs.shape[1]] = theirs
    for ours, theirs in zip(biases, values[len(values) // 2 :], strict=False):
        ours[: len(theirs)] = theirs
