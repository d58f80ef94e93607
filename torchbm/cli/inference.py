"""`torchbm infer`: log Z, marginals or the mode of a model, given any evidence."""

from __future__ import annotations

import math
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchbm.base import checks
from torchbm.base.catalogue import TASKS
from torchbm.base.contents import decoded, unpacked
from torchbm.base.files import atomic_write
from torchbm.base.formatting import as_text, table, write_table
from torchbm.cli.output import Output
from torchbm.cli.subject import subject_of
from torchbm.data.observations import Observations
from torchbm.data.table import observations
from torchbm.inference.boltzmann import Boltzmann
from torchbm.io.forms.uai import read_evidence
from torchbm.sites.base import Sites
from torchbm.statistics.convergence import ConvergenceWarning
from torchbm.statistics.estimates import Estimate

_SHOWN = 20  # sites


@torch.no_grad()
def infer_command(arguments: Namespace) -> Output:
    subject, path = subject_of(arguments), arguments.output and Path(arguments.output)
    task = TASKS.get(arguments.task or (path.suffix[1:].lower() if path else ""))
    if path and task is None:
        task = "marginals"
    d = Boltzmann(subject.model, subject.beta, seconds=arguments.seconds, seed=arguments.seed)
    d = (
        d.condition(_evidence(Path(arguments.evidence), d.encoding))
        if arguments.evidence
        else d.expand((1,))
    )
    data: dict[str, Any] = {"labels": list(d.labels)}
    with checks.caught(ConvergenceWarning):  # the result has them
        if task in (None, "marginals"):
            for name, values in (
                ("marginals", d.marginals),
                ("marginal_errors", d.errors["marginals"]),
            ):
                data[name] = [
                    [own[:q] for own, q in zip(row, d.encoding.states, strict=True)]
                    for row in values.tolist()
                ]
        if task == "mode":
            data |= {"mode": d.encoding.codes(d.mode).long().tolist(), "proved": d.mode_is_exact}
        if task in (None, "log_partition") or d.exact:
            pairs = zip(d.log_partition.tolist(), d.errors["log_partition"].tolist(), strict=True)
            data["log_partition"] = [Estimate(*pair) for pair in pairs]
        data |= {"exact": d.exact, "converged": d.converged, "problems": d.problems}
    lines = [str(subject), *_lines(data, d.categories)]
    if path:
        _write(path, task or "", data, d.categories, arguments.overwrite)
        lines.append(f"saved    {path}")
    if d.batch_shape == (1,):  # one case needs no list of cases
        cases = ("marginals", "marginal_errors", "mode", "log_partition")
        data |= {name: data[name][0] for name in cases if name in data}
    return Output(lines, data)


def _evidence(path: Path, sites: Sites) -> Observations:
    """A table has a row for each case. Bare numbers are in UAI's form."""
    text = re.sub(r"(#|//).*", "", decoded(unpacked(path), None)[0])
    if {".csv", ".tsv"} & set(path.suffixes) or re.search(r"[,;]", text):
        return observations(path, sites, missing=True)
    codes = torch.from_numpy(read_evidence(path, sites.states.tolist()))
    return Observations(sites.encode(codes.where(codes >= 0, torch.nan), missing=True), sites)


def _lines(data: dict[str, Any], categories: list[list[Any]]) -> list[str]:
    lines = [f"log Z    {value}" for value in data.get("log_partition", ())]
    header, columns = ["site"], [[str(label) for label in data["labels"]]]
    if "marginals" in data:
        header.append("probabilities")
        pairs = zip(categories, data["marginals"][0], strict=True)
        columns.append(["  ".join(map("{}: {:.4f}".format, *pair)) for pair in pairs])
    if "mode" in data:
        header.append("mode" if data["proved"] else "best state found")
        columns.append(
            [str(own[code]) for own, code in zip(categories, data["mode"][0], strict=True)]
        )
    if len(header) > 1:
        lines += ["", table(header, list(zip(*columns, strict=True))[:_SHOWN])]
        if len(columns[0]) > _SHOWN or len(data.get("marginals") or data["mode"]) > 1:
            lines += [f"Only one case and {_SHOWN} sites are shown; -o or --json gives all."]
        lines += [""]
    verdict = "exact" if data["exact"] else "estimated" if data["converged"] else "NOT converged"
    return [*lines, f"answers  {verdict}", *(f"warning  {problem}" for problem in data["problems"])]


def _write(
    path: Path, task: str, data: dict[str, Any], categories: list[list[Any]], overwrite: bool
) -> None:
    if path.suffix.lower() == ".csv":
        return write_table(path, _rows(task, data, categories), overwrite)
    if task == "log_partition":  # UAI's logarithm is to the base 10
        title, cases = "PR", [[value.mean / math.log(10)] for value in data[task]]
    elif task == "mode":
        title, cases = "MAP", [[len(case), *case] for case in data[task]]
    else:
        title = "MAR"
        cases = [[len(case), *(x for own in case for x in (len(own), *own))] for case in data[task]]
    cases = cases if len(cases) == 1 else [[len(cases)], *cases]
    with atomic_write(path, overwrite) as file:
        lines = [title, *(" ".join(f"{number:.10g}" for number in case) for case in cases)]
        file.write("".join(f"{line}\n" for line in lines).encode())


def _rows(task: str, data: dict[str, Any], categories: list[list[Any]]) -> list[dict[str, Any]]:
    rows = []
    for case, answer in enumerate(data[task]):
        if task == "log_partition":
            rows.append({"case": case, task: answer.mean, "error": answer.error})
            continue
        for site, (label, names) in enumerate(zip(data["labels"], categories, strict=True)):
            own = {"case": case, "label": as_text(label)}
            if task == "mode":
                rows.append({**own, "state": as_text(names[answer[site]])})
                continue
            numbers = zip(names, answer[site], data["marginal_errors"][case][site], strict=True)
            rows += [
                {**own, "state": as_text(x), "probability": p, "error": e} for x, p, e in numbers
            ]
    return rows
