"""Fuzz the text reader or the YAML loader with atheris, for a bounded time.

    python benchmarks/fuzz.py text 300
    python benchmarks/fuzz.py yaml 300

Any input must be read, or refused with a ValueError that names the file, within ten seconds. The
first input that is not ends the run, and is saved in the current folder; give its path in place of
the seconds to run it alone. atheris needs Linux or macOS: `pip install atheris`.
"""

import contextlib
import random
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(
    include=["qcodes_parity.storage.foreign", "qcodes_parity._util.config", "ruamel"]
):
    import qcodes_parity.storage.foreign.formats  # noqa: F401  (it would load on first use)
    from qcodes_parity._util.config import read_yaml
    from qcodes_parity.sim_backend import load_device
    from qcodes_parity.storage import open_record, read_sweep
    from qcodes_parity.storage.foreign.record import open_signal

ROOT = Path(__file__).parents[1]
SEED_LINES = 25
LONGEST_INPUT = 1500
# Words that the readers look for, which random bytes would rarely spell.
WORDS = {
    "text": [
        *("Time (us)", "Sample Rate", "dt", "Delta_X", "X_Value", "Channels", "END", "BEGIN"),
        *("freq", "phase", "(deg)", "(dB)", "shot", "rep", "I", "Q", "nan", "1e308", "1e-320"),
        *("CITIFILE", "LabVIEW Measurement", "chunk;timestamp;size;fieldname", "HUnit", "²"),
    ],
    "yaml": [
        *("<<: ", "&a ", "*a", "? ", "!!binary ", "!!int ", "!!float ", "!!bool ", "!!set "),
        *("!!omap ", "!!timestamp ", "%YAML 1.1\n---\n", "2026-13-01", "0x", ".inf", "1e999"),
        *("preset: ", "qubit1: ", "{decay: ", "|\n", "[", "]"),
    ],
}


def check_record(path: Path) -> None:
    assert np.isfinite(open_record(path).read()).all()


def check_signal(path: Path) -> None:
    signal = open_signal(path)
    assert np.isfinite(signal.read()).all()
    assert signal.dt is None or 0 < signal.dt < np.inf


def check_sweep(path: Path) -> None:
    frequency, response = read_sweep(path)
    assert frequency.shape == response.shape


def check_device(path: Path) -> None:
    with contextlib.suppress(ValueError):  # a refusal of a value names its key or the preset
        load_device(path)


CHECKS: dict[str, list[Callable[[Path], object]]] = {
    "text": [check_record, check_signal, check_sweep],
    "yaml": [read_yaml, check_device],
}


def seeds(target: str) -> list[bytes]:
    """The starts of the project's own sample files."""
    if target == "yaml":
        paths = [*ROOT.glob("sim_backend/*.yaml"), ROOT / "drivers" / "simulator.yaml"]
    else:
        files = (ROOT / "tests" / "files").rglob("*")
        paths = [path for path in files if path.suffix in (".csv", ".lvm", ".cti")]
    # A short input runs faster, and leaves more of the mutations for what matters.
    starts = [path.read_bytes().splitlines()[:SEED_LINES] for path in sorted(paths)]
    kept = [[line[:200] for line in lines if not line.startswith(b"# ")] for lines in starts]
    return [b"\n".join(lines) for lines in kept]


def mutated(words: list[str], content: bytes, most_bytes: int, seed: int) -> bytes:
    """Half of the time, replace a whole word or number wherever it stands, or keep only some lines.

    A changed byte mostly just damages a row, and the reader then stops before it decides anything.
    """
    rng = random.Random(seed)
    tokens = re.findall(rb"[\w.+-]+", content)
    if not tokens or rng.random() < 0.5:
        return atheris.Mutate(content, most_bytes)
    if rng.random() < 0.2:
        share = rng.random()
        return b"\n".join(line for line in content.split(b"\n") if rng.random() < share)
    old = rng.choice(tokens[: rng.choice([8, len(tokens)])])  # the first few are the header
    new = rng.choice([*(word.encode() for word in words), rng.choice(tokens)])
    return content.replace(old, new, rng.choice([1, -1]))[:most_bytes]


def main(target: str, seconds_or_input: str) -> None:
    warnings.simplefilter("error", RuntimeWarning)  # numpy's, of an overflow that went unnoticed
    folder = Path(tempfile.mkdtemp())
    path = folder / f"input.{target}"

    def run_one(content: bytes) -> None:
        path.write_bytes(content)
        for check in CHECKS[target]:
            try:
                check(path)
            except ValueError as error:
                if path.name not in str(error):
                    raise

    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds(target)):
        (corpus / str(number)).write_bytes(seed)
    escaped = ["".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS[target]]
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped), encoding="ascii")
    arguments = [seconds_or_input]
    if seconds_or_input.isdigit():
        arguments = [str(corpus), f"-max_total_time={seconds_or_input}", f"-dict={folder}/words"]
    arguments += [f"-max_len={LONGEST_INPUT}", "-len_control=0", "-timeout=10"]
    atheris.Setup(
        [sys.argv[0], *arguments], run_one, custom_mutator=partial(mutated, WORDS[target])
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
