"""Time and memory of `replay` and `report` at a usual file size and at ten times that."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import xarray as xr

from qcodes_parity.cli import app
from support.references import ideal_signal

PIECE = 100_000
USUAL_PIECES = {".csv": 30, ".npy": 300, ".npz": 300, ".h5": 300, ".nc": 30}
NORMALISED = ("--dt", "10ns", "--tau", "100ns", "--mu", "1e4")


def timed(commands: list[list[str]], seconds: "multiprocessing.Queue[float]") -> None:
    """Time the last command; those before it import and compile."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        for command in commands:
            began = time.perf_counter()
            assert not app(command, standalone_mode=False), command
    seconds.put(time.perf_counter() - began)


def measure(*commands: list[object]) -> tuple[float, float]:
    spawn, peak = multiprocessing.get_context("spawn"), 0
    seconds = spawn.Queue()
    process = spawn.Process(target=timed, args=([list(map(str, c)) for c in commands], seconds))
    process.start()
    while process.is_alive():
        peak = max(peak, psutil.Process(process.pid).memory_info().rss)
        time.sleep(0.01)
    return seconds.get(timeout=1), peak / 1e6


def write(path: Path, r: np.ndarray, pieces: int) -> None:
    if path.suffix == ".csv":
        text = "".join(f"{a:.4f},{b:.4f}\n" for a, b in r)
        with path.open("w", encoding="utf-8") as file:
            file.writelines([text] * pieces)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["r"] = np.tile(r.astype("f4"), (pieces, 1))
    elif path.suffix == ".nc":  # netCDF 3, whose times are checked throughout
        time = ("time", 1e-8 * np.arange(pieces * len(r)), {"units": "s"})
        signals = (("time", "channel"), np.tile(r.astype("f4"), (pieces, 1)))
        xr.Dataset({"r": signals}, {"time": time}).to_netcdf(path, engine="scipy")
    else:
        (np.save if path.suffix == ".npy" else np.savez)(path, np.tile(r.astype("f4"), (pieces, 1)))


def time_rows(folder: Path, r: np.ndarray) -> None:
    """A CSV with each signal in one row, which must be parsed whole."""
    rows, path = ["".join(f"{x:.4f}," for x in signal) for signal in r.T], folder / "rows.csv"
    for pieces in (4, 40):
        path.write_text("\n".join(row * pieces for row in rows), encoding="utf-8")
        seconds, memory = measure(
            ["replay", folder / "tiny.csv", *NORMALISED], ["replay", path, *NORMALISED]
        )
        print(f"two rows of {path.stat().st_size / 2e6:.0f} MB: {seconds:.1f} s, {memory:.0f} MB")


def main() -> None:
    r = ideal_signal(np.random.default_rng(0), PIECE)[0]
    with tempfile.TemporaryDirectory() as folder:
        for suffix, usual in USUAL_PIECES.items():
            tiny, path, found = Path(folder, f"tiny{suffix}"), Path(folder, f"record{suffix}"), []
            write(tiny, r, 1)
            for pieces in (usual, 10 * usual):
                write(path, r, pieces)
                found.append(measure(["replay", tiny, *NORMALISED], ["replay", path, *NORMALISED]))
            path.unlink()
            (short, small), (long, large) = found
            print(f"{suffix:5}{usual * PIECE:.0e} samples: {short:.1f} s, {small:.0f} MB;", end="")
            print(f" tenfold: time x {long / short:.1f}, {large:.0f} MB")
        time_rows(Path(folder), r)
        for duration in ("0.3s", "3s"):
            run = Path(folder, f"{duration}.h5")
            measure(["track", "sim", "--duration", duration, "--no-raw", "-o", run])
            print(
                "report on {} of run: {:.1f} s, {:.0f} MB".format(
                    duration, *measure(["report", run])
                )
            )


if __name__ == "__main__":
    main()
