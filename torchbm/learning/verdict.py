"""How likely a machine finds its data, and whether its training can be trusted."""

from __future__ import annotations

import math

import torch

from torchbm.base import checks
from torchbm.data.observations import Observations
from torchbm.inference.ais import AnnealedSampling
from torchbm.inference.partition import annealed_log_partition
from torchbm.inference.posterior import completed
from torchbm.learning import diagnostics
from torchbm.learning.discovery.missed import described, missed_weight
from torchbm.learning.discovery.search import MAX_SPINS
from torchbm.learning.gradient import MAX_EXACT_SPINS, in_float32
from torchbm.learning.modes import ClusterShares
from torchbm.learning.penalty import weakest
from torchbm.learning.pilot import Choice
from torchbm.learning.settings import Settings
from torchbm.learning.tree import below_tree, independent_log_likelihoods, tree_optimism
from torchbm.nn import Machine
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

_CHECKED = 0.03  # the share of a fit's work that each of the two last checks may take
_CHAINS, _STEPS = 64, 100  # of the annealing for a logged likelihood
_ROWS = 4096
_NOTICEABLE = 0.05  # nats
_UNCHECKED = (
    8  # times the pilot's gain; on few real rows sound fits reach 4, and overfitted ones 17
)


class Judge:
    """Looks at a machine as it is now. Missing entries of the data are drawn from it."""

    def __init__(
        self,
        machine: Machine,
        data: Observations,
        validation: Observations | None,
        settings: Settings,
    ) -> None:
        self._machine, self._given, self._settings = machine, data, settings
        self._validation = validation and validation.thinned(_ROWS)
        self._exact = settings.method == "exact"

    @torch.no_grad()
    def scores(self) -> dict[str, float]:
        """The log-likelihood with its error, of any validation rows or else of the training's.

        For a dense machine, also the share of its weight that is in the wrong clusters.
        """
        machine, seed, more = self._machine, self._settings.seed, {}
        with checks.caught(ConvergenceWarning):  # the error covers the doubt
            if self._exact:
                log_z = Estimate(diagnostics.exact_log_z(machine), 0.0)
            elif machine.edges is None:
                rows = completed(machine, self._given.thinned(_ROWS // 4))
                shares = ClusterShares(machine, rows, _CHAINS, seed, _STEPS)
                log_z, more = shares.bracket(), {"misplaced_share": shares.misplaced}
            else:
                annealing = AnnealedSampling(_CHAINS, _STEPS, seed)
                log_z = annealed_log_partition(machine, None, None, annealing)
        rows = self._validation or self._given.thinned(_ROWS)
        rows = rows.thinned(_ROWS // 16) if diagnostics.is_dear(machine, rows) else rows
        logs, bias = diagnostics.log_weights(machine, rows)
        mean, error = rows.mean_of(logs)
        error = math.hypot(error, bias, log_z.error)
        return {"log_likelihood": mean - log_z.mean, "log_likelihood_error": error, **more}

    @torch.no_grad()
    def verdict(self, done: int, choice: Choice, chains_stayed: bool) -> str:
        """Correct the machine's modes, and give the first reason to distrust it, or nothing."""
        machine, settings, data = self._machine, self._settings, self._given
        if not data.is_complete:
            data = completed(machine, data.thinned(16 * _ROWS))
        rows = settings.batch_size if settings.learning_rate else len(data)
        swept = done * (rows + settings.chains * (0.5 + settings.sweeps))
        log_z = Estimate(diagnostics.exact_log_z(machine), 0.0) if self._exact else None
        modes = ""
        if machine.edges is not None and chains_stayed:
            modes = "the chains stayed in their modes, so the machine may weigh the modes wrongly"
        elif machine.edges is None and not (
            self._exact and machine.encoding.bits <= MAX_EXACT_SPINS
        ):
            # For a small machine, many chains cost no more than a few.
            affordable = max(_CHECKED * swept / 300, 2**16 / machine.weight.numel())
            chains, single = 2 * int(min(512, max(_CHAINS, affordable))), in_float32(machine)
            shares = ClusterShares(single, data, chains, settings.seed, search=True)
            overfits = choice.strength > weakest(machine) or choice.updates < math.inf
            if not (self._exact or settings.sparsity) and shares.correct(4 * chains, overfits):
                machine.load_state_dict(single.state_dict())
            log_z, modes = log_z or shares.annealed.log_z, shares.problem()
        tree = self._below_tree(data, log_z, choice, clearly=not modes)
        if modes:  # the tree comes first, as that advice is sure to help
            modes = f"{tree and tree + ' Also, '}{modes}. {self._advice_on_modes()}"
        work = _CHECKED * (done * 5e5 + swept * machine.weight.numel() / 15)
        return (
            diagnostics.diagnose(machine, data, settings.learning_rate, modes)
            or self._overfitted(done, choice)
            or self._missed_terms(data, log_z, work)
            or tree
            or self._unchecked(data, choice)
        )

    def _advice_on_modes(self) -> str:
        if self._exact:
            return "Use more hidden units."
        sampler = self._settings.sampler
        tempered = "tempering" in getattr(sampler, "name", sampler)
        return "Use more sweeps." if tempered else "Use sampler='tempering'."

    def _overfitted(self, done: int, choice: Choice) -> str:
        remedy = "leave sparsity out, for a penalty that suits the data"
        if self._validation:  # which the machine itself is scored on
            return ""
        if choice.is_harmful:
            remedy = "use fewer hidden units" if self._settings.penalised else remedy
            return f"it overfits: its pilot did worse than independent spins on new rows; {remedy}."
        if done <= 2 * choice.updates:
            return ""
        return (
            f"it overfits: held-out rows gained from about {choice.updates:.0f} updates, and it "
            f"made {done}. Make fewer, or {remedy}."
        )

    def _unchecked(self, data: Observations, choice: Choice) -> str:
        """Whether chance could explain what it learned, and the pilot came nowhere near that."""
        machine, size = self._machine, self._machine.weight.numel()
        if self._validation or choice.gain == math.inf:
            return ""
        rows = diagnostics.scored_rows(machine, data).to("cpu")
        scores = diagnostics.scores(machine, rows, None)
        gain = rows.mean_of(scores - independent_log_likelihoods(data, rows.spins))[0]
        # Akaike's criterion again; the pseudo form counts a pair twice.
        if not _UNCHECKED * max(choice.gain, 1.0) < gain < 2 * size / data.n_samples:
            return ""
        return (
            f"it may overfit: it has {size:,} weights for {data.n_samples:,.0f} samples, and "
            "learned far more than the pilot that held-out rows checked. Give some rows as "
            "validation=, or use fewer hidden units."
        )

    def _missed_terms(self, data: Observations, log_z: Estimate | None, work: float) -> str:
        """Whether it missed more than it learned. The search takes `work` modelled nanoseconds."""
        machine = self._machine
        if (
            data.n_spins > MAX_SPINS
            or machine.one_hot
            or (machine.n_deep and machine.edges is None)
        ):
            return ""
        rows = data.thinned(int(min(_ROWS, max(256, work / (4 * machine.weight.numel()))))).to(
            "cpu"
        )
        scores = diagnostics.scores(machine, rows, None if log_z is None else log_z.mean)
        learned = rows.mean_of(scores - independent_log_likelihoods(data, rows.spins))[0]
        learned = max(0.0, learned if log_z else learned / 2)  # the pseudo form counts a pair twice
        missed, lacking = missed_weight(machine, rows, work / 20)
        if lacking <= max(learned, _NOTICEABLE):
            return ""
        return (
            f"the terms that it missed are worth about {lacking:.2g} nats, and it learned "
            f"{learned:.2g} ({described(missed)}). Find the terms with "
            f"tb.discover(data, {max(2, *map(len, missed))}). Use that model, or give it to tb.fit "
            "as start=."
        )

    def _below_tree(
        self, data: Observations, log_z: Estimate | None, choice: Choice, clearly: bool
    ) -> str:
        if log_z is None:
            return ""

        def message(rows: Observations, optimism: float) -> str:
            logs = diagnostics.scores(self._machine, rows, log_z.mean)
            return below_tree(data, rows, logs, log_z.error, optimism, clearly)

        own, optimism = data.thinned(_ROWS).to("cpu"), choice.optimism
        if self._validation or math.isnan(optimism):  # so no pilot speaks for these rows
            optimism = -tree_optimism(data)
        if self._validation:
            worse = message(completed(self._machine, self._validation).to("cpu"), 0.0)
        else:
            worse = message(own, optimism)
        if not worse:
            return ""
        if not message(own, min(0.0, optimism)):
            worse = f"it overfits: on rows that it has not seen, {worse}"
        return f"{worse}. tb.discover(data, aim='tree') gives that model."
