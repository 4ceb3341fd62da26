"""Time and memory of `replay` and `report` at a usual file size and at ten times that."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import ideal_signal

PIECE = 100_000
NORMALISED = ("--dt", "10ns", "--tau", "100ns", "--mu", "1e4")


def measure(*arguments: object) -> tuple[float, float]:
    command = [sys.executable, "-m", "qcodes_parity", *map(str, arguments)]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
    assert process.returncode == 0, command
    return time.perf_counter() - began, peak / 1e6


def write(path: Path, r: np.ndarray, pieces: int) -> None:
    if path.suffix == ".csv":
        text = "".join(f"{a:.4f},{b:.4f}\n" for a, b in r)
        with path.open("w", encoding="utf-8") as file:
            file.writelines([text] * pieces)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["r"] = np.tile(r.astype("f4"), (pieces, 1))
    else:
        (np.save if path.suffix == ".npy" else np.savez)(path, np.tile(r.astype("f4"), (pieces, 1)))


def main() -> None:
    r = ideal_signal(np.random.default_rng(0), PIECE)[0]
    with tempfile.TemporaryDirectory() as folder:
        for suffix, usual in ((".csv", 30), (".npy", 300), (".npz", 300), (".h5", 300)):
            path, found = Path(folder, f"record{suffix}"), []
            for pieces in (1, 1, usual, 10 * usual):  # the first may compile
                write(path, r, pieces)
                found.append(measure("replay", path, *NORMALISED))
            path.unlink()
            (start, _), (short, small), (long, large) = found[1:]
            print(
                f"{suffix:5}{usual * PIECE:.0e} samples: {short - start:.1f} s, {small:.0f} MB;",
                end="",
            )
            print(f" tenfold: time x {(long - start) / (short - start):.1f}, {large:.0f} MB")
        for duration in ("0.3s", "3s"):
            run = Path(folder, f"{duration}.h5")
            measure("track", "sim", "--duration", duration, "--no-raw", "-o", run)
            print(
                "report on {} of run: {:.1f} s, {:.0f} MB".format(duration, *measure("report", run))
            )


if __name__ == "__main__":
    main()
