"""A stored file gives its whole content, or an error that names it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pfk
from audit.cases import Case
from audit.verdicts import Wrong

_FLIPS = 100


def _draws(generator: np.random.Generator, y: np.ndarray) -> pfk.Draws:
    """Draws with every optional part, few enough that most of their file is its structure."""
    return pfk.Draws(
        paths=generator.normal(size=(2, len(y))),
        coupling_steps=generator.integers(9, size=2),
        log_z=generator.normal(),
        log_z_se=generator.choice([0.1, np.inf]),
        times=pd.date_range("2020-01-01", periods=len(y), tz="Asia/Tokyo", name="day"),
        details={"method": "posterior", "likelihood_error": float(generator.choice([0.1, np.inf]))},
        inputs={"y": y},
        parameters={name: generator.random(2) for name in "abc"[: generator.integers(4)]},
    )


def _require_whole(found: pfk.Draws, right: pfk.Draws, when: str) -> None:
    """Raise unless every part of two sets of draws is the same."""
    for name in ("paths", "coupling_steps", "log_z", "log_z_se", "details", "inputs", "parameters"):
        try:
            np.testing.assert_equal(getattr(found, name), getattr(right, name))
        except AssertionError:
            raise Wrong(f"{when}, load gives other {name}") from None
    if not pd.Index(right.times).equals(found.times):
        raise Wrong(f"{when}, load gives other times")


def flipped_bits(case: Case) -> None:
    """Save some draws, and load them with one bit flipped, for each of many bits."""
    generator = case.generator("file")
    right = _draws(generator, case.y)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "draws.npz")
        right.save(path)
        try:
            _require_whole(pfk.load(path), right, "with no damage")
        except pfk.PfkError as error:
            raise Wrong(f"a sound file is refused: {error}") from error
        whole = path.read_bytes()
        for bit in generator.integers(8 * len(whole), size=_FLIPS):
            damaged = bytearray(whole)
            damaged[bit // 8] ^= 1 << int(bit % 8)
            path.write_bytes(damaged)
            try:
                _require_whole(pfk.load(path), right, f"with bit {bit} flipped")
            except pfk.PfkError as error:
                if path.name not in str(error):
                    raise Wrong(f"with bit {bit} flipped, the error names no file") from error
