"""Writing an export's files. None is written unless all of them may be."""

from collections.abc import Iterable, Mapping

from qcodes_parity._util.files import PathLike, as_path, check_target, write_text


def check_folder(folder: PathLike, names: Iterable[str], overwrite: bool) -> None:
    """Raise now if files of these `names` could not be written into the folder later."""
    path = as_path(folder)
    if not path.exists():
        return
    if not path.is_dir():
        raise FileExistsError(f"{path} is a file, but the export needs a folder")
    for name in names:
        check_target(path / name, overwrite)


def write_folder(folder: PathLike, contents: Mapping[str, str], overwrite: bool) -> None:
    """Write each text under its file name, making the folder if need be."""
    check_folder(folder, contents, overwrite)
    as_path(folder).mkdir(parents=True, exist_ok=True)
    for name, text in contents.items():
        write_text(as_path(folder) / name, text, overwrite=overwrite)
