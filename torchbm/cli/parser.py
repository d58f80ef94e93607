"""The command's arguments and help."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from torchbm.base.catalogue import (
    AIMS,
    BACKENDS,
    FORM_NAMES,
    MODELS,
    PAIRS,
    PAPER_RATIO,
    PAPER_TEMPERATURE,
    SAMPLERS,
    TASKS,
    TRAINING_METHODS,
    VARIABLES,
    VIRTUAL_COUPLING,
    WRITTEN_FORMS,
)
from torchbm.base.version import __version__
from torchbm.cli import mistakes

COMMANDS = {
    "run": (
        "map, verify, sample, and log to TensorBoard (the default)",
        ["torchbm", "torchbm instance.txt --beta 1", "torchbm baxter-wu --size 12 -T 2.269"],
    ),
    "map": (
        "build the exact machine",
        ["torchbm map plaquette --size 8 --beta 0.5 -o machine.tbm"],
    ),
    "verify": (
        "check a machine's free energy against the model",
        ["torchbm verify plaquette --size 8 --beta 0.5 --machine machine.tbm"],
    ),
    "sample": (
        "sample, without TensorBoard",
        [
            "torchbm sample instance.txt --sampler tempering --json",
            "torchbm sample square --size 64 -T 2.269 --sampler swendsen-wang --steps 100000",
        ],
    ),
    "scan": (
        "find a transition over sizes and temperatures",
        ["torchbm scan square --sizes 8 12 16 --temperatures 2.2:2.34:6"],
    ),
    "thermodynamics": (
        "every temperature in a range, from one run",
        ["torchbm thermodynamics plaquette --dimensions 3 --size 6 --betas 0.2:0.3:11"],
    ),
    "minimize": (
        "search for a ground state",
        ["torchbm minimize instance.txt --seconds 30 -o state.csv"],
    ),
    "infer": (
        "log Z, marginals or the mode, given any evidence",
        [
            "torchbm infer model.uai --evidence model.uai.evid",
            "torchbm infer model.uai --task marginals -o model.uai.MAR",
        ],
    ),
    "compare": (
        "whether samples can be told from a model's true ones, and why",
        ["torchbm compare samples.csv instance.txt --beta 2 --ignore energy -o page.png"],
    ),
    "export": (
        "write the exact pairwise model, for annealers and p-bit hardware",
        [
            "torchbm export instance.txt --beta 1 -o pairwise.coo",
            "torchbm export instance.txt --ground-states -o pairwise.coo",
        ],
    ),
    "fit": (
        "train an RBM on a file of samples or on a built-in model, and log to TensorBoard",
        [
            "torchbm fit digits.npy --hidden 200 --threshold 127",
            "torchbm fit family.fasta --hidden 100",
            "torchbm fit kagome --size 8 -r 0.3 --beta 0.3 --sparsity auto",
        ],
    ),
    "discover": (
        "find the terms behind a file of samples, and save them as a model",
        [
            "torchbm discover samples.csv --max-order 4 -o model.txt",
            "torchbm discover plaquette --size 8 --beta 0.5 --max-order 4",
        ],
    ),
    "reproduce": ("compute and draw the paper's results", ["torchbm reproduce --quick"]),
    "check": ("test every GPU kernel, and time the backends", ["torchbm check"]),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see '{self.prog} --help')")


def parse(words: Sequence[str]) -> argparse.Namespace:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="torchbm",
        description="Map many-spin Ising models to exact Boltzmann machines, and sample them.\n"
        "Results go to standard output, and progress to standard error.",
        epilog=_examples([line for _, lines in COMMANDS.values() for line in lines]),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"torchbm {__version__}")
    group = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, (summary, examples) in COMMANDS.items():
        own = group.add_parser(
            name, help=summary, description=summary, epilog=_examples(examples), **style
        )
        own.set_defaults(command=name)
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        _add_arguments(own, name)
    if not words or words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        words = ["run", *words]
    arguments = parser.parse_args(words)
    mistakes.check(arguments)
    return arguments


def _add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    if command == "reproduce":
        add("--quick", action="store_true", help="small lattices, in about a minute")
        _add_seed_and_folder(add)
        return
    if command == "check":
        add("--device", default="cuda", help="default: cuda")
        add("-L", "--size", type=int, default=64, help="of the timed models (default: 64)")
        add("--chains", type=int, default=1024, metavar="N", help="default: 1024")
        return
    if command == "compare":
        _add_comparison(parser)
    _add_model(parser, command)
    if command in mistakes.OF_SAMPLES:
        _add_samples(parser)
    elif command != "scan":
        _add_reading(parser)
    if command in ("map", "verify", "export"):
        _add_mapping(parser, command)
    elif command == "minimize":
        _add_searching(parser)
    elif command == "infer":
        _add_inference(parser)
    elif command == "fit":
        _add_fitting(parser)
    elif command == "discover":
        _add_discovery(parser)
    elif command != "compare":
        _add_sampling(parser, command)
    numbers: dict[str, Any] = {"nargs": "+", "help": "numbers, or LOW:HIGH:COUNT"}
    if command == "scan":
        add("--sizes", type=int, nargs="+", required=True, metavar="L")
        add("--temperatures", required=True, metavar="T", **numbers)
        add("--correction", type=float, metavar="OMEGA", help="also fit a term in L^-OMEGA")
    elif command == "thermodynamics":
        either = parser.add_mutually_exclusive_group(required=True).add_argument
        either("--betas", metavar="BETA", **numbers)
        either("--temperatures", metavar="T", **numbers)


def _examples(lines: Sequence[str]) -> str:
    return "\n  ".join(["examples:", *lines])


def _add_model(parser: argparse.ArgumentParser, command: str) -> None:
    scan = command == "scan"
    file = "" if scan else f"a file{' of samples' * (command in mistakes.OF_SAMPLES)}, or "
    add = parser.add_argument_group("the model").add_argument
    add(
        "model",
        nargs="?",
        default="kagome",
        help=f"{file}one of {', '.join(MODELS)} (default: kagome)",
    )
    if not scan:
        add(
            "-L",
            "--size",
            type=int,
            help="cells along an axis (default: 24, or 8 in 3D); spins for random models",
        )
    if command in ("thermodynamics", "minimize"):
        parser.set_defaults(beta=None, temperature=None)
    elif not scan:
        either = parser.add_mutually_exclusive_group().add_argument
        either("--beta", type=float, help="inverse temperature (default: 1)")
        either(
            "-T",
            "--temperature",
            type=float,
            metavar="T",
            help=f"default for kagome: {PAPER_TEMPERATURE}",
        )
    add("--coupling", type=float, metavar="J", help="default: 1")
    add("--field", type=float, metavar="H", help="default: 0")
    add(
        "-r",
        "--three-spin",
        type=float,
        metavar="R",
        help=f"kagome: on up triangles (default: {PAPER_RATIO})",
    )
    add(
        "--three-spin-down",
        type=float,
        metavar="R",
        help="kagome: on down triangles (default: the opposite)",
    )
    add("-q", "--q", type=int, metavar="Q", help="potts: states of a site (default: 3)")
    add("--dimensions", type=int, metavar="D", help="plaquette: 2 or 3")
    add("--order", type=int, metavar="P", help="random models: spins in a term")
    add("--degree", type=int, metavar="D", help="xorsat: terms at each spin")
    add("--n-terms", type=int, metavar="N", help="random-p-spin: how many terms")
    add("--distribution", help="random-p-spin: normal or binary couplings")
    add("--model-seed", type=int, metavar="SEED", help="random models: which instance")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading a file (by default, told from its content)"
    ).add_argument
    add("--form", choices=FORM_NAMES, metavar="FORM", help=", ".join(FORM_NAMES))
    add("--sign", type=int, choices=(1, -1), help="E = sign * sum w prod(s) (default: 1)")
    add("--variables", choices=VARIABLES, help="+1 and -1, or 0 and 1")
    add("--pairs", choices=PAIRS, help="how (i, j) and (j, i) of a matrix count")
    add("--fields", metavar="FILE", help="a second file, with the fields")
    add("--hard", type=float, metavar="W", help="the cost of a broken hard clause")
    add("--entry", metavar="NAME", help="which array or problem of several")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", help="such as cp1252")
    add("--names", action="store_true", default=None, help="read every label as text")


def _add_mapping(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    unit = f"in units of the three-spin coupling (default: {VIRTUAL_COUPLING})"
    add("--virtual-coupling", type=float, metavar="X", help=unit)
    add("--single-layer", action="store_true", help="a plain RBM, for terms up to order 6")
    if command == "verify":
        add("--machine", metavar="FILE", help="a stored machine (default: map the model)")
    else:
        _add_output(add, "the file to write", required=command == "export")
    if command == "export":
        add("--output-form", choices=WRITTEN_FORMS, help="default: by the suffix, else terms")
        add("--original", action="store_true", help="write the model, not its pairwise form")
        add("--ground-states", action="store_true", help="keep every state's energy, at no beta")
        add("--bipartite", action="store_true", help="write the machine, which has more spins")


def _add_sampling(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("sampling").add_argument
    names = f"auto, {', '.join(SAMPLERS)}, tempering, or a cycle such as swendsen-wang+metropolis"
    chains = 64
    if command == "thermodynamics":
        names, chains = "auto, tempering, tempering:NAME or multicanonical", 32
    if command in ("run", "sample"):
        add(
            "--sampler",
            action="append",
            metavar="NAME",
            help=f"{names}; repeat it to compare several",
        )
    else:
        add("--sampler", default="auto", metavar="NAME", help=names)
    add("--chains", type=int, default=chains, metavar="N", help=f"default: {chains}")
    add(
        "--steps",
        type=steps,
        default="auto",
        metavar="N",
        help="measured sweeps (default: until converged, within a limit)",
    )
    add(
        "--warmup",
        type=int,
        default=200,
        metavar="N",
        help="sweeps before measuring (default: 200)",
    )
    add("--backend", default="auto", help=", ".join(BACKENDS))
    _add_keeping(add)


def _add_searching(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the search").add_argument
    add("--seconds", type=float, metavar="S", help="the time limit (default: 10)")
    add("--sweeps", type=int, metavar="N", help="a limit on the work, which is repeatable")
    add(
        "--target",
        type=float,
        metavar="E",
        help="stop at this total energy; exit with 1 if it is missed",
    )
    add("--chains", type=int, default=64, metavar="N", help="anneals at a time (default: 64)")
    add("--seed", type=int, default=0)
    add("--backend", default="auto", help=", ".join(BACKENDS))
    add("--device", default="cpu", help="cpu or cuda")
    _add_output(add, "a CSV file for the state")


def _add_inference(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the question").add_argument
    add("--evidence", metavar="FILE", help="in UAI's form, or a CSV with empty cells where unknown")
    wanted = "log-partition, marginals or mode; or UAI's PR, MAR, MAP (default: the first two)"
    add("--task", type=str.lower, choices=[*TASKS], metavar="TASK", help=wanted)
    add("--seconds", type=float, metavar="S", help="about how long each answer may take")
    add("--seed", type=int, default=0)
    _add_output(add, "write the answer here: as .csv, or else in UAI's form")


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the samples (columns with no names count from 1)").add_argument
    add("candidate", metavar="SAMPLES", help="a file with a sample in each row")
    add("--weights", dest="counts", metavar="COLUMN", help="that counts each row's repeats")
    add("--ignore", dest="ignored", action="extend", nargs="+", metavar="COLUMN")
    add("--training", metavar="FILE", help="the rows that the sampler learned from")
    add("--seed", type=int, default=0)
    _add_output(add, "write the scores as .json, or their page as .png, .pdf or .svg")


def _add_samples(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the samples (columns with no names count from 1)").add_argument
    add("--samples", type=int, metavar="N", help="of a built-in model (default: 100000)")
    add("--states", type=steps, metavar="Q", help="the sites have so many states, or auto")
    add("--threshold", type=float, metavar="X", help="a file's values above this are +1")
    add("--weights", metavar="COLUMN", help="the rows' counts or weights; or 'similarity'")
    add("--ignore", action="append", metavar="COLUMN", help="a column that is no site")
    add("--entry", metavar="NAME", help="which array of several")


def _add_discovery(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the search").add_argument
    add("--max-order", type=int, default=3, metavar="P", help="spins in a term (default: 3)")
    aims = "true terms alone, the best prediction, or the best tree of pairs"
    add("--aim", choices=AIMS, default="terms", help=aims)
    chance = "the chance of any false term (default: 0.05)"
    add("--false-alarms", type=float, default=0.05, metavar="X", help=chance)
    add("--device", default="cpu", help="cpu or cuda")
    _add_seed_and_folder(add)
    _add_output(add, "also write the model here: as .tbm, .csv, .json, or else a list of terms")
    parser.set_defaults(resume=None)


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("training").add_argument
    add("--hidden", type=int, metavar="N", help="hidden units (default: by the number of spins)")
    add("--method", default="auto", help=", ".join(TRAINING_METHODS))
    add("--sampler", default="gibbs", metavar="NAME", help="gibbs, or tempering for separate modes")
    add(
        "--sparsity",
        type=strength,
        metavar="X",
        help="auto or a strength to prune; 0 for no penalty",
    )
    add("--updates", type=int, metavar="N")
    add("--batch-size", type=int, default=256, metavar="N", help="default: 256")
    add("--chains", type=int, metavar="N", help="default: as many as the batch size")
    add("--learning-rate", type=float, metavar="X", help="default: by the machine's size")
    _add_keeping(add)


def _add_keeping(add: Any) -> None:
    _add_seed_and_folder(add)
    add("--device", default="cpu", help="cpu or cuda")
    add("--resume", metavar="FOLDER", help="go on with this run; give the same other arguments")
    add("--checkpoint-seconds", type=float, default=60.0, metavar="S", help="default: 60")


def _add_seed_and_folder(add: Any) -> None:
    add("--seed", type=int, default=0)
    add("--logdir", default="logs", metavar="FOLDER", help="for its new folder (default: logs)")


def _add_output(add: Any, meaning: str, required: bool = False) -> None:
    add("-o", "--output", metavar="FILE", required=required, help=meaning)
    add("--overwrite", action="store_true", help="replace that file if it exists")


def steps(text: str) -> int | str:
    return text if text == "auto" else int(text)


def strength(text: str) -> float | str:
    return text if text == "auto" else float(text)
