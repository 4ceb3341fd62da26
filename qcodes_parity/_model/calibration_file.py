"""The JSON of a calibration file: its fields, under a format's name and version."""

import json
from typing import Any

from qcodes_parity._util.files import require_version
from qcodes_parity.errors import FileFormatError

FORMAT = "qcodes-parity calibration"
FORMAT_VERSION = 3  # each version has only added fields, with defaults


def file_text(fields: dict[str, Any]) -> str:
    """The text of a file that holds these fields."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    return json.dumps(header | fields, indent=1) + "\n"


def file_fields(text: str, where: str) -> dict[str, Any]:
    """The fields of a file from this or any earlier release. `where` names the file in errors."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"{where} is truncated or not JSON: {error}") from None
    if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
        raise FileFormatError(f"{where} is not a {FORMAT} file")
    require_version(where, fields.pop("format_version", None), FORMAT_VERSION)
    return fields
