"""Reading back the files that are sent to a Tektronix AWG."""

import io
import re
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from qcodes.instrument_drivers.tektronix.AWGFileParser import parse_awg_file

from qcodes_parity._numeric.arrays import Floats

_STEP_OF_14_BITS = 2.0**-13


@dataclass(frozen=True, eq=False)
class Element:
    """One step. `tracks` holds each one's waveform and two markers, and `go_to` counts from 1."""

    tracks: list[Floats]
    repeats: int
    waits: bool
    go_to: int


def read_awg(content: bytes) -> tuple[list[Element], list[int], float]:
    """By QCoDeS' own parser: the steps, the channel of each track, and the sample rate."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "sent.awg")).write_bytes(content)
        (waves, first, second, repeats, waits, go_to, _, channels), head = parse_awg_file(str(path))
    elements = []
    for step, count in enumerate(repeats):
        tracks = [
            np.array([own[k][step] for own in (waves, first, second)]) for k in range(len(channels))
        ]
        for track in tracks:  # the packer's silence is one step below the parser's
            track[0] += _STEP_OF_14_BITS
        elements.append(Element(tracks, int(count), bool(waits[step]), int(go_to[step])))
    return elements, [int(channel) for channel in channels], float(head["SAMPLING_RATE"])  # type: ignore[arg-type]


def read_seqx(content: bytes) -> list[Element]:
    """QCoDeS has no reader for these."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    (sequence,) = (name for name in archive.namelist() if name.endswith(".sml"))
    elements = []
    for step in ElementTree.fromstring(archive.read(sequence)).iterfind(".//{*}Step"):
        fields = {child.tag.rpartition("}")[2]: child.text or "" for child in step}
        names = [name.text for name in step.iterfind(".//{*}AssetName")]
        tracks = [_read_wfmx(archive.read(f"Waveforms/{name}.wfmx")) for name in names]
        go_to = int(fields["GoToStep"]) if fields["GoTo"] == "StepIndex" else 0
        waits = fields["WaitInput"] != "None"
        elements.append(Element(tracks, int(fields["RepeatCount"]), waits, go_to))
    return elements


def _read_wfmx(content: bytes) -> Floats:
    offset, count = (
        int(re.findall(pattern, content)[0])
        for pattern in (rb'offset="(\d+)"', rb"<NumberSamples>(\d+)<")
    )
    markers = np.frombuffer(content, np.uint8, count, offset + 4 * count)
    return np.array([np.frombuffer(content, "<f4", count, offset), markers & 1, markers >> 1 & 1])
