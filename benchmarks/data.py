"""Reading and holding data: `python benchmarks/data.py [PART ...]`.

The parts are csv, sparse, long_protein and protein. The last needs CCMgen's example, 1atzA.fas.xz,
and its `contacts` in 1atzA_contacts.npz, in the folder that TORCHBM_DATA names.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from common import run_parts, show, timed

import torchbm as tb
from torchbm.data.table import observations


def _with_peak(job, *arguments) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    seconds = timed(partial(job, *arguments))[0]
    status = Path("/proc/self/status")  # ru_maxrss would count the parent's memory too
    if status.exists():
        return seconds, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def alone(job, *arguments) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a job in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (job, *arguments))


def _loadtxt(path: Path, kind: type) -> None:
    np.loadtxt(path, kind, delimiter=",", skiprows=1)


def csv() -> None:
    rows, generator = [], np.random.default_rng(0)
    tables = {
        "+1 and -1": (["-1", "1"], None),
        "0 and 1": (["0", "1"], None),
        "answers from 1 to 5": (list("12345"), "auto"),
        "words": (["agree", "neutral", "disagree"], None),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (cells, states) in tables.items():
            with (path := Path(folder, "samples.csv")).open("w") as file:
                print(*(f"q{at}" for at in range(50)), sep=",", file=file)
                for _ in range(100):
                    block = np.array(cells, object)[
                        generator.integers(len(cells), size=(10**4, 50))
                    ]
                    file.writelines(",".join(row) + "\n" for row in block)
            ours = alone(partial(observations, states=states), path)
            theirs = alone(_loadtxt, path, "S8" if name == "words" else float)
            rows.append([name, *ours, *theirs, ours[0] / theirs[0]])
    header = ["Cells", "Seconds", "Peak GB", "np.loadtxt: seconds", "Peak GB", "Ours / theirs"]
    show("A CSV file of 10⁶ × 50", header, rows)


def _fit_sparse(path: Path) -> None:
    tb.fit(tb.RBM(10**4, 100), scipy.sparse.load_npz(path), units="binary", progress=False)


def sparse() -> None:
    entries = np.random.default_rng(0).integers(10**4, size=(10**5, 30))
    entries = entries // 10 + 1000 * entries[:, :1] % 10**4  # ten topics
    parts = np.ones(entries.size), entries.ravel(), 30 * np.arange(10**5 + 1)
    matrix = scipy.sparse.csr_array(parts, (10**5, 10**4))
    matrix.sum_duplicates()
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(path := Path(folder, "words.npz"), matrix.sign())
        rows = [alone(_fit_sparse, path)]
    show("The default fit of 100 hidden units to sparse 10⁵ × 10⁴", ["Seconds", "Peak GB"], rows)


def plain_pairs(codes: torch.Tensor, steps: int = 50) -> torch.Tensor:
    """Pseudo-likelihood by autograd and L-BFGS, with CCMpred's penalties; the pairs' strengths."""
    (count, size), rows = codes.shape, torch.nn.functional.one_hot(codes, 21).flatten(1).float()
    weights = 1 / (rows @ rows.T >= 0.8 * size).sum(1)
    pairs = torch.zeros(21 * size, 21 * size, requires_grad=True)
    fields = torch.zeros(21 * size, requires_grad=True)
    mask = 1 - torch.block_diag(*[torch.ones(21, 21)] * size)
    optimizer = torch.optim.LBFGS(
        [pairs, fields], 1, steps, history_size=8, line_search_fn="strong_wolfe"
    )

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        matrix = (pairs + pairs.T) / 2 * mask
        logits = (rows @ matrix + fields).view(count, size, 21).mT
        losses = torch.nn.functional.cross_entropy(logits, codes, reduction="none").sum(1)
        loss = weights @ losses + 0.1 * (size - 1) * matrix.square().sum() + 0.01 * fields @ fields
        loss.backward()
        return loss

    optimizer.step(closure)
    tables = ((pairs + pairs.T) / 2 * mask).detach().view(size, 21, size, 21)
    for axis in (1, 3):
        tables = tables - tables.mean(axis, keepdim=True)
    norms = tables[:, 1:, :, 1:].square().sum((1, 3)).sqrt()
    return norms - torch.outer(norms.sum(0), norms.sum(0)) / norms.sum()


def _our_pairs(data) -> torch.Tensor:
    found = tb.discover(data, aim="prediction", weights="similarity", progress=False)
    return tb.pair_strengths(found)


def protein() -> None:
    if "TORCHBM_DATA" not in os.environ:
        print("Set TORCHBM_DATA to a folder with 1atzA.fas.xz and 1atzA_contacts.npz.")
        return
    folder, rows = Path(os.environ["TORCHBM_DATA"]), []
    path, contacts = folder / "1atzA.fas.xz", np.load(folder / "1atzA_contacts.npz")["contacts"]
    codes = observations(path, weights="similarity").codes().long()
    first, second = np.triu_indices(len(contacts), 6)
    for name, job in (
        ("torchbm", partial(_our_pairs, path)),
        ("PyTorch", partial(plain_pairs, codes)),
    ):
        seconds, strengths = timed(job)
        ranked = contacts[first, second][np.argsort(-strengths.numpy()[first, second])]
        rows.append([name, *(float(ranked[:top].mean()) for top in (15, 37, 75)), seconds])
    show("Contacts of 1atzA", ["", "Top 15", "Top 37", "Top 75", "Seconds"], rows)


def long_protein() -> None:
    letters = np.array([*"-ACDEFGHIKLMNPQRSTVWY"])
    codes = np.random.default_rng(0).geometric(0.3, (2000, 500)) % 21
    codes[:1000, 250:] = codes[:1000, :250]
    rows = [alone(_our_pairs, ["".join(row) for row in letters[codes]])]
    show("2,000 sequences of 500 columns", ["Seconds", "Peak GB"], rows)


if __name__ == "__main__":
    run_parts(csv, sparse, protein, long_protein)
