"""Text and YAML that once hung a reader or ended in one of Python's own errors.

benchmarks/fuzz.py looks for more. A hang shows here as the suite's timeout.
"""

import pytest

from qcodes_parity._util.config import read_yaml
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage import open_record, read_sweep

ROWS = [f"{n}e-8,{n * 7 % 11 / 4},{n * 5 % 13 / 4}" for n in range(60)]


@pytest.mark.parametrize("filler", [" ", " (", '"', "1 ", "a_", "#"])
@pytest.mark.parametrize("place", ["header", "note", "cell"])
def test_a_very_long_cell_is_read_or_refused_by_name(filler, place, tmp_path):
    long = filler * 150_000
    lines = {
        "header": [f"t,a{long}V,b", *ROWS],
        "note": ["t,a,b", *ROWS, f'# "{long}"'],
        "cell": ["t,a,b", *ROWS[:-1], f"{ROWS[-1]},{long}x"],
    }[place]
    path = tmp_path / "long.csv"
    path.write_text("\n".join(lines), encoding="utf-8")
    try:
        assert open_record(path).read()[1].tolist() == [1.75, 1.25]
    except FileFormatError as error:
        assert place != "note"
        assert "long.csv" in str(error)
    with pytest.raises(FileFormatError, match=r"long\.csv"):
        read_sweep(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 2026-13-01", "month"),
        ("a: !!bool perhaps", "perhaps"),
        ("a: !!int one", "one"),
        ("[[1]]: 2", "not valid YAML"),
        ("%YAML 1.3\n---\na: 1", "version"),
        ("a: " + "[" * 100_000, "nested levels"),
        ("%YAML 1.1\n---\na: 1" + ":1" * 100_000, "digits"),
    ],
    ids=["date", "bool", "int", "key", "version", "deep", "base 60"],
)
def test_bad_yaml_is_refused_with_the_file_and_the_cause(text, cause, tmp_path):
    (tmp_path / "bad.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(FileFormatError, match=rf"bad\.yaml.*{cause}"):
        read_yaml(tmp_path / "bad.yaml")


def test_merge_keys_still_merge(tmp_path):
    (tmp_path / "good.yaml").write_text("a: &a {x: 1}\nb: {<<: *a, y: 2}", encoding="utf-8")
    assert read_yaml(tmp_path / "good.yaml")["b"] == {"x": 1, "y": 2}
