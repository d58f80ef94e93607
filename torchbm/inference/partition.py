"""`tb.log_partition`: log Z as a number, exact where that is affordable and else by annealing."""

from __future__ import annotations

import math

import torch

from torchbm.base import checks
from torchbm.base.arguments import Clamp, Data, Device
from torchbm.base.progress import showing
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.boltzmann import Boltzmann
from torchbm.inference.effective import (
    effective_hamiltonian,
    finite,
    has_small_degree,
    in_double,
    without_zeros,
)
from torchbm.inference.evidence import codes_of
from torchbm.inference.exact.choice import AFFORDABLE, PAST_EXACT, PATIENT, cheapest
from torchbm.inference.forms import Batch
from torchbm.inference.model_forms import SMALL_DEGREE, form_of
from torchbm.mapping.scales import EPSILON
from torchbm.models.disorder import Disorder
from torchbm.nn import IsingModule, Machine
from torchbm.samplers.core.constraints import Constraints
from torchbm.samplers.core.kinds import subject_of
from torchbm.samplers.core.subject import IsingModel
from torchbm.statistics.convergence import ConvergenceWarning, distrusted
from torchbm.statistics.estimates import Estimate

_ROUGH_WORK = 2e9  # modelled nanoseconds


@checks.host_tensors
def log_partition(
    model: IsingModel,
    beta: float | None = None,
    method: str = "auto",
    *,
    clamp: Clamp = None,
    data: Data | None = None,
    units: str = "spin",
    chains: int = 256,
    steps: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    backend: str = "auto",
    device: Device = None,
    progress: bool = True,
) -> Estimate:
    """The natural log of the sum of exp(-beta E), or of exp(-F) for a machine.

    It is a plain number. `tb.Boltzmann` has log Z with gradients, and for a batch of models.

    Args:
        model: A Hamiltonian or a module.
        beta: Inverse temperature. Leave it out for a machine, which has it built in.
        method: "exact" enumerates or eliminates sites, and has no error but rounding. "ais"
            anneals. "auto" is exact where that takes under about a minute.
        clamp: `{site: value}`. Only the states that agree with it count.
        data: What a dense machine was trained on. Annealing starts from its clusters, and also
            runs backwards from its rows. Without it, the machine's modes are searched for first.
        units: Those of `data`.
        chains: How many are annealed.
        steps: The temperatures, by default as many as a pilot run finds necessary.
        seconds: About how long it may take.
        seed: Of the annealing.
        backend: That runs the annealing.
        device: Where it runs.
        progress: Whether long work shows a bar.

    Returns:
        An `Estimate`, which warns unless it has `converged`. For an annealed dense machine it is a
        `Bracket`, which also has the `forward` and `reverse` estimates.

    Examples:
        >>> round(tb.log_partition(tb.Hamiltonian({(0, 1): 1.0}), 0.0, clamp={0: 1}).mean, 4)
        0.6931
    """
    if isinstance(model, Disorder):
        raise TypeError("each sample of disorder has its own log Z; use tb.Boltzmann(model, beta)")
    subject_of(model, beta)
    checks.one_of(method, "method", ("auto", "exact", "ais"))
    annealing = AnnealedSampling(chains, steps, seed, backend, device, seconds=seconds)
    rows = None if data is None else observations(data, model.encoding, units)
    if Constraints.of(model, clamp).differs_by_chain:
        raise ValueError(
            "clamp takes one value for each site; tb.Boltzmann takes a batch of evidence"
        )
    parameters = model.parameters() if isinstance(model, torch.nn.Module) else ()
    if torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters):
        checks.warn(
            "tb.log_partition drops the gradient: for a loss, use "
            "tb.Boltzmann(model).log_partition; for a number, call it under torch.no_grad()",
            checks.GradientWarning,
        )
    with torch.no_grad(), showing(progress):
        return found_log_partition(model, beta, method, rows, annealing, clamp)


def found_log_partition(
    model: IsingModel,
    beta: float | None,
    method: str,
    data: Observations | None,
    annealing: AnnealedSampling,
    clamp: Clamp = None,
) -> Estimate:
    """`log_partition`, with its arguments checked."""
    budget = PATIENT if method == "exact" else AFFORDABLE
    budget = budget if annealing.seconds is None else 1e9 * annealing.seconds
    if method != "ais" and (value := exact_log_partition(model, beta, budget, clamp)) is not None:
        return _with_rounding(value, model, beta)
    if method == "exact":
        raise ValueError(f"{PAST_EXACT}; use method='ais'")
    return annealed_log_partition(model, beta, data, annealing, clamp)


@torch.no_grad()
def exact_log_partition(
    model: IsingModel, beta: float | None, budget: float = AFFORDABLE, clamp: Clamp = None
) -> float | None:
    """log Z, or None if it would take more than a `budget` of modelled nanoseconds."""
    if not model.n_sites:
        return subject_of(model, beta).beta * getattr(model, "constant", 0.0)
    beta, given = subject_of(model, beta).beta, codes_of(clamp, model.encoding) if clamp else None
    if isinstance(model, torch.nn.Module):
        model = (
            without_zeros(in_double(model)) if isinstance(model, Machine) else model.hamiltonian()
        )
    if beta == 0 and not clamp and not getattr(model, "forbidden", ()):
        return model.log_states
    batch = Batch(form_of(model, beta), evidence=None if given is None else given[:, None])
    if (solver := cheapest(batch, budget, value_only=True)) is None:
        if not isinstance(model, Machine) or model.edges is None or model.one_hot or clamp:
            return None
        # Units that see many spins each may still make a thin graph of all layers together.
        wide = not has_small_degree(model, SMALL_DEGREE)
        return exact_log_partition(model.extended(), 1.0, budget) if wide else None
    if (value := float(solver.log_z(batch))) == -math.inf:
        raise ValueError("log Z is -inf: every state has a forbidden entry, given any clamp")
    return value


def annealed_log_partition(
    model: IsingModel,
    beta: float | None,
    data: Observations | None,
    annealing: AnnealedSampling,
    clamp: Clamp = None,
) -> Estimate:
    subject = subject_of(model, beta)
    if getattr(model, "forbidden", ()) or (clamp and isinstance(model, Machine)):
        options = {name: getattr(annealing, name) for name in ("seconds", "chains", "seed")}
        given = Boltzmann(model, beta, method="estimated", **options).condition(clamp or {})
        with torch.no_grad():
            found = Estimate(float(given.log_partition), float(given.errors["log_partition"]))
        return found.with_problems(given.problems)
    if isinstance(model, Machine):
        if subject.is_dense:
            return annealing.of_dense(finite(model), data)[0]
        small = has_small_degree(model, 8) or model.one_hot
        model = effective_hamiltonian(model) if small else in_double(model).extended()
    terms = model.hamiltonian() if isinstance(model, IsingModule) else model
    return annealing.of_terms(terms, subject.beta, clamp)[0]


def rough_log_partition(
    model: IsingModel, beta: float | None = None, data: Observations | None = None
) -> Estimate:
    """log Z for a check, within seconds. Its error covers any doubt, so it does not warn."""
    if model.encoding.bits <= 20 and (value := exact_log_partition(model, beta)) is not None:
        return Estimate(value, 0.0)
    with checks.caught(ConvergenceWarning):
        return annealed_log_partition(model, beta, data, AnnealedSampling(64, work=_ROUGH_WORK))


def _with_rounding(log_z: float, model: IsingModel, beta: float | None) -> Estimate:
    """An exact log Z. Its error is 0, unless huge couplings cancel in it."""
    subject = subject_of(model, beta)
    terms = subject.hamiltonian()
    size = 0.0 if terms is None else float(terms.couplings.abs().sum()) + abs(terms.constant)
    error = 4 * EPSILON * subject.beta * size
    if error < max(1e-9, 1e-12 * abs(log_z)):
        return Estimate(log_z, 0.0)
    if error > 0.01:
        message = f"huge couplings cancel, so rounding leaves log Z uncertain by {error:.2g}"
        return distrusted(Estimate(log_z, error), f"{message}; shrink them")
    return Estimate(log_z, error)
