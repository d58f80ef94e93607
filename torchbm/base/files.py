"""Write a file whole or not at all."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_DELAYS = [0.01 * 2**attempt for attempt in range(10)]  # seconds


@contextmanager
def atomic_write(path: str | os.PathLike[str], overwrite: bool) -> Iterator[IO[bytes]]:
    """A binary file that takes the name `path` only once it is complete and on disk."""
    target = Path(path)
    taken = FileExistsError(
        f"{target} already exists; choose another name, or overwrite it on purpose"
    )
    if target.exists() and not overwrite:
        raise taken
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        created = partial.open("xb")
    except OSError as error:  # the user knows nothing of the partial file
        raise type(error)(error.errno, error.strerror, str(target)) from None
    try:
        with created as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(partial, target)  # unlike a rename, it fails if another process came first
                return
            except OSError:  # or the file system has no links
                if target.exists():
                    raise taken from None
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another program has the target open, so this waits for a while."""
    for delay in _DELAYS:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(delay)
    kept = source.rename(target.with_name(f"{target.stem}-{source.name[-16:-8]}{target.suffix}"))
    raise PermissionError(f"{target} is in use or protected, so the new file is {kept}")


def new_directory(parent: str | os.PathLike[str], name: str) -> Path:
    """Make `parent/name`, or `name-2` and so on if that is taken."""
    Path(parent).mkdir(parents=True, exist_ok=True)
    number = 1
    while True:
        directory = Path(parent, name if number == 1 else f"{name}-{number}")
        try:
            directory.mkdir()
        except FileExistsError:
            number += 1
        else:
            return directory
