"""The entry point: run a command, and turn faults into one line."""

from __future__ import annotations

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchbm.base.formatting import to_json
from torchbm.cli.messages import INTERRUPTED, printable, tell
from torchbm.cli.parser import parse

_MODULES = {
    **dict.fromkeys(("run", "sample"), "sampling"),
    **dict.fromkeys(("map", "verify", "export"), "mapping"),
    **dict.fromkeys(("scan", "thermodynamics", "minimize", "reproduce"), "studies"),
    "check": "checking",
    "infer": "inference",
    "compare": "comparison",
    "fit": "learning",
    "discover": "discovery",
}


def main(words: Sequence[str] | None = None) -> int:
    """The exit status: 0, 1 for a failed check, 2 for bad input, or 130 after Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            arguments = parse(sys.argv[1:] if words is None else words)
            module = importlib.import_module(f"torchbm.cli.{_MODULES[arguments.command]}")
            output = getattr(module, f"{arguments.command}_command")(arguments)
        if os.environ.get("RANK", "0") == "0" or "TORCHELASTIC_RUN_ID" not in os.environ:
            print(
                to_json(output.data) if arguments.json else printable("\n".join(output.lines)),
                flush=True,
            )
    except KeyboardInterrupt:
        tell("stopped")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, MemoryError, FloatingPointError) as error:
        tell(f"error: {str(error) or 'out of memory'}")
        return 2
    return output.status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"warning: {message}")
