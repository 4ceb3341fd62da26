"""Reading back the files that are sent to a Tektronix AWG."""

import io
import re
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from qcodes.instrument_drivers.tektronix.AWGFileParser import parse_awg_file

from qcodes_parity._numeric.arrays import Floats

# One step of an AWG5014's 14-bit converter, whose range is -1 to 1.
_STEP_OF_14_BITS = 2.0**-13


@dataclass(frozen=True, eq=False)
class Element:
    """One step of an AWG's sequence.

    Attributes:
        tracks: For each channel, `(3, samples)`: its waveform and its two markers.
        repeats: How often the step is played.
        waits: Whether it waits for a trigger first.
        go_to: The step that follows, counted from 1; or 0 for simply the next.
    """

    tracks: list[Floats]
    repeats: int
    waits: bool
    go_to: int


def read_awg(content: bytes) -> tuple[list[Element], list[int], dict[str, Any]]:
    """The steps, the channel of each track, and the settings in an AWG5014's .awg file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sent.awg")
        path.write_bytes(content)
        sequence, settings = parse_awg_file(str(path))
    waves, markers1, markers2, repeats, waits, go_to, _, channels = sequence
    elements = []
    for step, count in enumerate(repeats):
        tracks = []
        for k in range(len(channels)):
            track = np.array([waves[k][step], markers1[k][step], markers2[k][step]])
            # QCoDeS' parser reads what QCoDeS' driver wrote for 0 as one step below 0.
            track[0] += _STEP_OF_14_BITS
            tracks.append(track)
        elements.append(Element(tracks, int(count), bool(waits[step]), int(go_to[step])))
    return elements, [int(channel) for channel in channels], settings


def read_seqx(content: bytes) -> tuple[list[Element], str]:
    """The steps and their name in an AWG70000's .seqx file, for which QCoDeS has no reader."""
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
    return elements, Path(sequence).stem


def _read_wfmx(content: bytes) -> Floats:
    """One track from a .wfmx file: an XML header, 32-bit samples, then a byte of markers each."""
    header_size = int(re.findall(rb'offset="(\d+)"', content)[0])
    count = int(re.findall(rb"<NumberSamples>(\d+)<", content)[0])
    wave = np.frombuffer(content, "<f4", count, header_size)
    markers = np.frombuffer(content, np.uint8, count, header_size + wave.nbytes)
    return np.array([wave, markers & 1, markers >> 1 & 1])
