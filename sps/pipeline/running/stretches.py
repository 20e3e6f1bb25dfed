"""The finished stretches of a long raw file wait on disk, so that a search that is cut short loses little."""

import hashlib
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from sps.detect.search import Findings
from sps.io.files.atomic import replacing


class SavedStretches:
    """A file for each stretch, beside its beam's checkpoint. They are named as checkpoints are, and go with them."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint

    def read(self, stretches: range) -> list[Findings]:
        """Read these stretches, up to the first that is missing or damaged."""
        found = []
        for stretch in stretches:
            try:
                with self._path(stretch).open("rb") as file, np.load(file) as arrays:
                    found.append(Findings(**arrays))
            except (OSError, ValueError, TypeError, EOFError, BadZipFile):
                break
        return found

    def write(self, stretch: int, findings: Findings) -> None:
        with replacing(self._path(stretch)) as scratch, scratch.open("wb") as file:
            np.savez(file, **vars(findings))

    def discard(self, stretches: range) -> None:
        for stretch in stretches:
            self._path(stretch).unlink(missing_ok=True)

    def _path(self, stretch: int) -> Path:
        name = hashlib.blake2b(f"{self._checkpoint.name} {stretch}".encode(), digest_size=12).hexdigest()
        return self._checkpoint.with_name(name)
