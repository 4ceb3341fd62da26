"""What a new run file holds before its first sample."""

import json
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from qcodes_parity import __version__
from qcodes_parity._analysis.flips import FLIP_DTYPE, hold_samples
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.level_watch import ALARM_DTYPE
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.storage._hdf5 import RUN_FORMAT, VERSIONS, create_hdf5
from qcodes_parity.storage.ledger import COMMITS, COUNTS, SEGMENT_ROWS, Commit
from qcodes_parity.storage.saved_tracker import not_plain
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.events import EVENT_DTYPE
from qcodes_parity.trackers.registry import class_name

UNFINISHED = "the writing process is still running, or was killed"
EXCERPT_SAMPLES = 20_000
GAP_DTYPE = np.dtype([("start", "<i8"), ("length", "<i8")])
CHANGE_DTYPE = np.dtype(
    [
        ("time", "<f8"),
        ("sample", "<i8"),
        ("setting", "S24"),
        ("before", "<f8"),
        ("after", "<f8"),
        ("found_at_end", "?"),
    ]
)
# The journal knows this layout's index nodes and headers, whatever HDF5 or h5py come to prefer.
OLDEST_LAYOUT = ("earliest", "v108")
_RAW_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class RunHeader:
    """All that is known of a run as it begins."""

    front_end: FrontEnd
    calibration: Calibration
    trackers: Mapping[str, Tracker]
    settings: Mapping[str, Any]
    snapshot: str
    save_raw: bool
    note: str


def create_run_file(path: Path, header: RunHeader) -> None:
    with create_hdf5(path, libver=OLDEST_LAYOUT, track_order=False) as file:
        _describe(file, header)
        _add_tables(file, header)


def _describe(file: h5py.File, header: RunHeader) -> None:
    file.attrs.update(
        samples=np.int64(0),
        cause=UNFINISHED,
        status="interrupted",
        format=RUN_FORMAT,
        format_version=VERSIONS[RUN_FORMAT],
        software=f"qcodes-parity {__version__}",
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        run_id=uuid.uuid4().hex,
        dt=header.front_end.dt,
        dt_units="s",
        note=header.note,
    )
    about = {"front_end": asdict(header.front_end), "trackers": list(header.trackers)}
    texts = {
        "settings": json.dumps({**header.settings, **about}),
        "calibration": header.calibration.to_json(),
        "snapshot": header.snapshot,
    }
    for name, content in texts.items():
        file.create_dataset(name, data=content, track_order=False).attrs["description"] = "JSON"


def _add_tables(file: h5py.File, header: RunHeader) -> None:
    names: list[str] = []

    def table(name: str, dtype: Any, chunk: tuple[int, ...], **about: Any) -> None:
        _add_empty_dataset(file, name, dtype, chunk, {**about, SEGMENT_ROWS: chunk[0]})
        names.append(name)

    events = file.create_group("events", track_order=False)
    events.attrs["encodings"] = [member.name for member in Encoding]
    file.create_group("flips", track_order=False)
    for name, tracker in header.trackers.items():
        table(
            f"flips/{name}",
            FLIP_DTYPE,
            (2048,),
            description="the changes of estimate that lasted for `hold` samples, one qubit a row",
            units="samples of dt; qubits 1 to 3; bit mask; probability",
            hold=hold_samples(tracker, header.calibration),
        )
        table(
            f"events/{name}",
            EVENT_DTYPE,
            (4096,),
            description="the sample at which the estimate changed, and the new estimate",
            units="samples of dt; bit mask with qubit 1 = 4",
            tracker=tracker.name,
            tracker_class=class_name(type(tracker)),
            settings=json.dumps(tracker.settings, default=not_plain),
        )
    if header.settings.get("shot_samples"):
        masks = {"units": "bit mask with qubit 1 = 4"}
        table("readouts", np.uint8, (8192,), description="each shot's final readout", **masks)
        file.create_group("estimates", track_order=False)
        for name in header.trackers:
            about = "each shot's last estimate, made without knowing the logical state"
            table(f"estimates/{name}", np.uint8, (8192,), description=about, **masks)
    table("gaps", GAP_DTYPE, (64,), description="samples that were lost", units="raw samples")
    table("alarms", ALARM_DTYPE, (64,), description="where the signal left its calibration")
    table(
        "changes",
        CHANGE_DTYPE,
        (64,),
        description="biases and pump settings that were changed during the run",
        units="seconds by the computer's clock; samples of dt; those of the setting",
    )
    table(
        "excerpt",
        np.float32,
        (2000, 2),
        description="the run's first normalised samples: (sample, channel)",
        units="r; even parity = +1",
    )
    if header.save_raw:
        form = header.front_end.codes
        rows = _RAW_CHUNK_BYTES // (2 * form.quadratures * form.dtype.itemsize)
        table(
            "raw",
            form.dtype,
            (rows, 2, form.quadratures),
            description="(sample, channel, quadrature), with the gaps left out",
            units="codes",
            volts_per_code=form.volts_per_code,
            sample_rate=header.front_end.sample_rate,
        )
    _add_ledger(file, names)


def _add_ledger(file: h5py.File, tables: list[str]) -> None:
    # Groups that h5py made on the way to a dataset would follow its settings, not this layout.
    groups = {parent for name in tables for parent in PurePosixPath(COUNTS, name).parents[:-1]}
    for group in sorted(groups):
        file.create_group(str(group), track_order=False)
    for name in tables:
        _add_empty_dataset(file, f"{COUNTS}/{name}", "<i8", (512, 2), {})
    columns = len(Commit.of_new_file(tables).to_row())
    about = {
        "description": "what each commit wrote, by which a torn copy of this file is recognised",
        "tables": tables,
    }
    _add_empty_dataset(file, COMMITS, "<i8", (64, columns), about)


def _add_empty_dataset(
    file: h5py.File, name: str, dtype: Any, chunk: tuple[int, ...], about: Mapping[str, Any]
) -> None:
    row = chunk[1:]
    dataset = file.create_dataset(
        name,
        (1, *row),
        dtype,
        maxshape=(None, *row),
        chunks=chunk,
        fill_time="never",
        track_order=False,
    )
    dataset.attrs.update(about)
    # HDF5 makes an index with the first row, and notes it apart from the shape. A kill between
    # the two would leave rows that read as zeros, so the index is made now.
    dataset[...] = np.zeros(dataset.shape, dtype)
    file.flush()
    dataset.resize(0, axis=0)
