"""Writing a run so that a kill or a full disk costs at most its last moments."""

import errno
import json
import shutil
import time
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qcodes_parity import __version__
from qcodes_parity._files import new_file
from qcodes_parity.calibration import Calibration
from qcodes_parity.demodulation import FrontEnd
from qcodes_parity.encoding import Encoding
from qcodes_parity.storage._hdf5 import RUN_FORMAT, VERSIONS
from qcodes_parity.storage._journal import JournalledFile
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.base import EVENT_DTYPE
from qcodes_parity.trackers.levels import ALARM_DTYPE

COMMIT_INTERVAL = 0.5
EXCERPT_SAMPLES = 20_000
GAP_DTYPE = np.dtype([("start", "<i8"), ("length", "<i8")])
# Left free so that the status can still be written, and the computer still works.
DISK_RESERVE = 16 << 20
_LONGEST_CAUSE = 2000
_RAW_CHUNK_BYTES = 1 << 20
_INDEX_CACHE_BYTES = 1 << 20


class RunWriter:
    """Appends to a new run file, which reads as interrupted until `close` says otherwise.

    Use it from one thread at a time, and not the main one: Ctrl-C must not land inside HDF5.
    """

    def __init__(
        self,
        path: Path,
        *,
        front_end: FrontEnd,
        calibration: Calibration,
        trackers: Mapping[str, Tracker],
        settings: Mapping[str, Any],
        snapshot: str,
        save_raw: bool,
        note: str,
        overwrite: bool,
    ) -> None:
        self.path = path
        with new_file(path, overwrite) as scratch, h5py.File(scratch, "x") as file:
            _describe(file, front_end.dt, note)
            about = {**settings, "front_end": asdict(front_end), "trackers": list(trackers)}
            texts = {"settings": json.dumps(about), "calibration": calibration.to_json()}
            for name, content in {**texts, "snapshot": snapshot}.items():
                file.create_dataset(name, data=content).attrs["description"] = "JSON"
            _lay_out(file, front_end, trackers, save_raw)
        self._disk = JournalledFile(path)
        self._file = h5py.File(self._disk, "r+", rdcc_nbytes=0)
        cache = self._file.id.get_mdc_config()  # or HDF5 keeps 32 MB of a long run's index
        cache.set_initial_size = True
        cache.min_size = cache.initial_size = cache.max_size = _INDEX_CACHE_BYTES
        self._file.id.set_mdc_config(cache)
        names = ["gaps", "alarms", "excerpt", *(f"events/{name}" for name in trackers)]
        self._datasets = {name: self._file[name] for name in names + ["raw"] * save_raw}
        self._pending: dict[str, list[NDArray[Any]]] = {name: [] for name in names}
        self.samples = 0
        self._commit()

    def append(self, name: str, rows: NDArray[Any]) -> None:
        """Add rows to a dataset. Raw codes are written now, the rest at the next commit."""
        if name == "raw":
            self._extend(name, rows)
        elif len(rows):
            self._pending[name].append(rows)

    def commit_if_due(self) -> None:
        late = time.monotonic() - self._last_commit >= COMMIT_INTERVAL
        if late or self._disk.uncommitted >= DISK_RESERVE // 2 or self._disk.error:
            self._commit()
            if shutil.disk_usage(self.path.parent).free < DISK_RESERVE:
                raise OSError(errno.ENOSPC, f"the disk holding {self.path} is full")

    def close(self, status: str, cause: str = "") -> None:
        """Record how the run ended. Raises if its last part could not be written."""
        try:
            self._commit()
        except OSError as error:
            status, cause = "failed", cause or f"{type(error).__name__}: {error}"
            raise
        finally:
            self._file.close()
            self._disk.close()
            # Through a new handle, since the old one may hold what never reached the disk.
            with JournalledFile(self.path) as disk:
                with h5py.File(disk, "r+") as file:
                    # Unlike `modify`, this leaves the old text in place until nothing points at it.
                    file.attrs["cause"] = cause[:_LONGEST_CAUSE].replace("\0", " ")
                    file.attrs["status"] = status
                disk.commit(last=True)

    def _commit(self) -> None:
        for name, parts in self._pending.items():
            if parts:
                self._extend(name, np.concatenate(parts))
                parts.clear()
        self._file.attrs.modify("samples", np.int64(self.samples))
        self._file.flush()
        self._disk.commit()
        self._last_commit = time.monotonic()

    def _extend(self, name: str, rows: NDArray[Any]) -> None:
        # h5py's slicing costs more than writing a block does.
        dataset = self._datasets[name].id
        length = dataset.shape[0]
        dataset.set_extent((length + len(rows), *rows.shape[1:]))
        space = dataset.get_space()
        space.select_hyperslab((length,) + (0,) * (rows.ndim - 1), rows.shape)
        dataset.write(h5py.h5s.create_simple(rows.shape), space, np.ascontiguousarray(rows))


def _describe(file: h5py.File, dt: float, note: str) -> None:
    file.attrs.update(
        samples=np.int64(0),
        cause="the writing process is still running, or was killed",
        status="interrupted",
        format=RUN_FORMAT,
        format_version=VERSIONS[RUN_FORMAT],
        software=f"qcodes-parity {__version__}",
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        dt=dt,
        dt_units="s",
        note=note,
    )


def _lay_out(
    file: h5py.File, front_end: FrontEnd, trackers: Mapping[str, Tracker], save_raw: bool
) -> None:
    def table(name: str, dtype: Any, chunk: tuple[int, ...], **about: Any) -> None:
        shape = chunk[1:]
        file.create_dataset(
            name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunk, fill_time="never"
        ).attrs.update(about)

    file.create_group("events").attrs["encodings"] = [member.name for member in Encoding]
    for name, tracker in trackers.items():
        table(
            f"events/{name}",
            EVENT_DTYPE,
            (4096,),
            description="the sample at which the estimate changed, and the new estimate",
            units="samples of dt; bit mask with qubit 1 = 4",
            tracker=tracker.name,
            settings=json.dumps(tracker.settings),
        )
    table("gaps", GAP_DTYPE, (64,), description="samples that were lost", units="raw samples")
    table("alarms", ALARM_DTYPE, (64,), description="where the signal left its calibration")
    table(
        "excerpt",
        np.float32,
        (2000, 2),
        description="the run's first normalised samples: (sample, channel)",
        units="r; even parity = +1",
    )
    if save_raw:
        form = front_end.codes
        rows = _RAW_CHUNK_BYTES // (2 * form.quadratures * form.dtype.itemsize)
        table(
            "raw",
            form.dtype,
            (rows, 2, form.quadratures),
            description="(sample, channel, quadrature), with the gaps left out",
            units="codes",
            volts_per_code=form.volts_per_code,
            sample_rate=front_end.sample_rate,
        )
