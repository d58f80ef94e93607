"""Mistakes in the arguments, caught before anything heavy is imported."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from torchbm.base import plain_checks as checks
from torchbm.base.catalogue import BACKENDS, MODELS, SAMPLERS, TRAINING_METHODS, parts_of

FILE_OPTIONS = (
    *("form", "sign", "variables", "pairs", "fields"),
    *("hard", "entry", "decimal", "encoding", "names"),
)
OF_SAMPLES = ("fit", "discover")  # the commands that learn
_COUNTS = ("max_order", "chains", "size", "sweeps", "hidden", "samples", "updates", "batch_size")
_MOST_NUMBERS = 10**4


def check(arguments: Namespace) -> None:
    """Also turns ranges of temperatures and betas into their numbers."""
    if "model" in arguments:
        _check_model(arguments)
    _check_numbers(arguments)
    _check_names(arguments)
    _check_paths(arguments)


def built_in_name(arguments: Namespace) -> str | None:
    name = arguments.model.replace("_", "-")
    return name if name in MODELS else None


def flag_for(option: str) -> str:
    """A model's option among the arguments, where the seed is already the run's."""
    return "model_seed" if option == "seed" else option


def refuse(arguments: Namespace, keys: Iterable[str], meant_for: str) -> None:
    for key in keys:
        if getattr(arguments, key, None) is not None:
            raise ValueError(f"--{key.replace('_', '-')} is for {meant_for}, not {arguments.model}")


def _check_model(arguments: Namespace) -> None:
    options = {flag_for(option) for own in MODELS.values() for option in own}
    if name := built_in_name(arguments):
        refuse(arguments, (*FILE_OPTIONS, "threshold", "states", "weights", "ignore"), "files")
        refuse(arguments, sorted(options - set(map(flag_for, MODELS[name]))), "other models")
    elif arguments.command == "scan":
        checks.one_of(arguments.model, "model", MODELS)
    elif not _is_file(arguments.model):
        raise ValueError(
            f"{arguments.model!r} is neither a file nor a built-in model ({', '.join(MODELS)})"
        )
    else:
        drawing = ("beta", "temperature", "samples") if arguments.command in OF_SAMPLES else ()
        refuse(arguments, ("size", *sorted(options), *drawing), "built-in models")


def _check_numbers(arguments: Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    for name, value in given.items():
        if isinstance(value, float):
            checks.finite_number(value, name)
        elif name in _COUNTS or (name == "steps" and value != "auto"):
            checks.whole_number(value, name, 1)
    for size in given.get("sizes", ()):
        checks.whole_number(size, "a size", 1)
    checks.whole_number(given.get("warmup", 0), "warmup")
    checks.random_seed(given.get("seed", 0))
    checks.time_limit(given.get("seconds"))
    for name in {"betas", "temperatures"} & given.keys():
        given[name] = [number for text in given[name] for number in _numbers_in(text)]
        setattr(arguments, name, given[name])
    checks.inverse_temperature(min(given.get("betas", [given.get("beta", 0)])))
    if (lowest := min(given.get("temperatures", [given.get("temperature", 1)]))) <= 0:
        raise ValueError(f"the temperature must be above zero, not {lowest:g}")


def _numbers_in(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [checks.finite_number(float(text), "it")]
        *ends, steps = text.split(":")
        low, high = (checks.finite_number(float(end), "an end") for end in ends)
        count = checks.whole_number(int(steps), "the count", 1, _MOST_NUMBERS)
    except ValueError:
        raise ValueError(
            f"a temperature or beta is a number, or LOW:HIGH:COUNT as in 2.1:2.2:5, not {text!r}"
        ) from None
    return [round(low + (high - low) * at / max(1, count - 1), 12) for at in range(count)]


def _check_names(arguments: Namespace) -> None:
    given = vars(arguments)
    samplers = given.get("sampler") or []
    for name in [samplers] if isinstance(samplers, str) else samplers:
        if arguments.command == "thermodynamics":
            checks.one_of(
                name.partition(":")[0], "sampler", ("auto", "tempering", "multicanonical")
            )
        if name != "auto" and (name, arguments.command) != ("multicanonical", "thermodynamics"):
            parts_of(name.removeprefix("tempering:"), [*SAMPLERS, "tempering"])
    checks.one_of(given.get("backend", "auto"), "backend", BACKENDS)
    checks.one_of(given.get("method", "auto"), "method", TRAINING_METHODS)
    if not re.fullmatch(r"(cpu|cuda|mps|xpu|hpu|xla|mtia)(:[0-9]+)?", given.get("device", "cpu")):
        raise ValueError(f"unknown device {arguments.device!r}; use 'cpu', 'cuda' or 'cuda:N'")


def _check_paths(arguments: Namespace) -> None:
    given = vars(arguments)
    for name in ("machine", "fields", "evidence", "training"):
        if given.get(name) and not _is_file(given[name]):
            raise ValueError(f"--{name} needs a file, and {given[name]!r} is none")
    if "candidate" in given and not _is_file(arguments.candidate):
        raise ValueError(f"the samples come first, and {arguments.candidate!r} is no file")
    if given.get("resume") and not any(Path(arguments.resume).rglob("*.tbm")):
        raise ValueError(f"cannot resume: {arguments.resume} is not the folder of a run")
    if given.get("output") and Path(arguments.output).exists() and not arguments.overwrite:
        raise FileExistsError(
            f"{arguments.output} already exists; choose another name, or add --overwrite"
        )


def _is_file(path: str) -> bool:
    """A pipe counts too."""
    return os.path.exists(path) and not os.path.isdir(path)
