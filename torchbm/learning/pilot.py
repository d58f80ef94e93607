"""A short training with some rows held out, which chooses the penalty and when to stop."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbm.data.observations import Observations
from torchbm.inference.posterior import completed
from torchbm.inference.pseudo_likelihood import pseudo_likelihoods
from torchbm.learning.diagnostics import CHECK_DRAWS, log_weights, scored_rows
from torchbm.learning.penalty import RAMP, STRENGTHS, weakest
from torchbm.learning.settings import UPDATES, Settings, checked_rate
from torchbm.learning.start import new_rbm
from torchbm.learning.tree import Tree, fits_a_tree, independent_log_likelihoods
from torchbm.learning.updater import Updater
from torchbm.nn import Machine

_STAGE = 8  # a stage has one in so many of the updates
_PARTS = 8  # one of which is held out
_BATCH = 128  # rows, and chains
_NEGLIGIBLE = 0.02  # nats


class Choice(NamedTuple):
    """What held-out rows said."""

    strength: float = 0.0  # of the penalty
    updates: float = math.inf  # after which more of them did harm
    optimism: float = math.nan  # how much more the training rows flatter the machine than a tree
    is_harmful: bool = False  # whether independent spins did better on held-out rows
    gain: float = math.inf  # over those, in the held-out rows' pseudo-log-likelihood


def stage_length(settings: Settings) -> int:
    return -(-min(settings.updates * settings.pace, UPDATES) // _STAGE)


def choose(
    machine: Machine, data: Observations, validation: Observations | None, settings: Settings
) -> Choice:
    """Train a new RBM as wide as `machine` in stages, while the held-out rows gain by it.

    Each stage halves the penalty, as along the lasso's path (Friedman, Hastie and Tibshirani,
    2010). Without a penalty, each doubles the updates so far. Pruning has one stage.
    """
    from scipy.special import stdtrit

    least = weakest(machine) if settings.penalised else 0.0
    rows, held_out = (data, validation) if validation else data.split(_PARTS)
    # By Akaike's criterion, training rows flatter a model by its weights over their number.
    if machine.weight.numel() < _NEGLIGIBLE * data.n_samples or min(len(rows), len(held_out)) < 2:
        return Choice(least)
    length = stage_length(settings)
    if settings.penalised:
        stages = [(own, length) for own in sorted({*STRENGTHS, least}, reverse=True)]
    elif settings.sparsity:
        stages = [(0.0, 2 * length)]
    else:
        stages = [(0.0, -(-length * doubled // 16)) for doubled in (1, 1, 2, 4, 8, 16, 32)]
    rbm = new_rbm(rows, machine.n_hidden, settings.seed)
    rate = settings.learning_rate or checked_rate(None, rbm)
    cheap: Any = {
        "method": "persistent",
        "sampler": "gibbs",
        "batch_size": _BATCH,
        "chains": _BATCH,
    }
    updater = Updater(rbm, rows, replace(settings, learning_rate=rate, sweeps=1, **cheap))
    scored = [scored_rows(rbm, own) for own in (rows, held_out)]
    best, done, harm = None, 0, False
    for strength, updates in stages:
        updater.batches.seed += 1
        for update in range(updates):
            updater.update(update, updates, strength * min(1.0, update / (2 * RAMP * updates)))
        updater.gradient.check_stable()
        done += updates
        scores = [pseudo_likelihoods(rbm, own, draws=CHECK_DRAWS) for own in scored]
        if best is not None and (harm := _overfits(scored, best.scores, scores)):
            break
        best = _Stage(strength, done, scores, {k: v.clone() for k, v in rbm.state_dict().items()})
    assert best is not None
    rbm.load_state_dict(best.weights)
    stop = -(-best.done // settings.pace) if harm and not settings.penalised else math.inf
    unseen = completed(rbm, scored[1]).to("cpu")
    gains = pseudo_likelihoods(rbm, unseen) - independent_log_likelihoods(rows, unseen.spins)
    gain, error = unseen.mean_of(gains)
    errors = stdtrit(len(unseen) - 1, 0.977)  # two, or more where few rows make the error unsure
    harmful = gain < -errors * error - _NEGLIGIBLE * (1 + data.n_sites / 10)
    return Choice(best.strength, stop, _optimism(rbm, rows, held_out), harmful, gain)


def _optimism(rbm: Machine, rows: Observations, held_out: Observations) -> float:
    """What is sure of it. The two leads over the tree have the same log Z, which cancels."""
    if not fits_a_tree(rows):
        return 0.0
    rows, held_out = completed(rbm, rows), completed(rbm, held_out)
    tree = Tree(rows)
    (own, _), (others, error) = (
        part.mean_of(log_weights(rbm, part)[0] - tree.log_likelihoods(part.spins))
        for part in (rows.thinned(4096), held_out.thinned(4096))
    )
    return math.copysign(max(0.0, abs(own - others) - 3 * error), own - others)


class _Stage(NamedTuple):
    strength: float
    done: int
    scores: list[Tensor]  # of each training row, and of each held-out one
    weights: dict[str, torch.Tensor]


def _overfits(rows: list[Observations], before: list[Tensor], after: list[Tensor]) -> bool:
    """Whether the held-out rows fall clearly short of a third of the training rows' gain.

    Any gain would not do, since the real training is longer, and overfits more. A loss that both
    have is no overfitting: it comes from chains that stay in their modes.
    """
    (own, _), (others, error) = (
        data.mean_of(new - old) for data, old, new in zip(rows, before, after, strict=True)
    )
    return min(own, own / 3) - others > error + _NEGLIGIBLE
