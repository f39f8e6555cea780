"""Opening a file of any supported kind."""

import importlib
import os
import traceback
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srjax.data.arrays import read_hdf5, read_matlab, read_numpy
from srjax.data.columns import distinct_names, find_column, holds_numbers
from srjax.data.options import Options, check_bytes, check_size
from srjax.data.spreadsheets import read_workbook
from srjax.data.text import read_text
from srjax.data.time_column import find_time_column
from srjax.files import File
from srjax.timing.clock import times_of
from srjax.timing.timeline import timeline_of


def read(
    path: File | Sequence[File],
    *,
    columns: Sequence[str | int] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    date_format: str | None = None,
    sheet: str | int | None = None,
    variables: Sequence[str] | None = None,
) -> Any:
    """Read a table of measurements into a DataFrame, or a list of files into a list of DataFrames.

    It reads CSV, TSV and whitespace tables, the format of Derner et al., Excel, MATLAB, HDF5, NumPy, Parquet,
    and the files of common loggers, oscilloscopes and simulators, and tells them apart by content. Numbers
    become float64, and unnamed columns are called x0, x1, ...
    An ambiguous file raises a ValueError that names the option to give. Uneven sampling gives a warning.

    Args:
        path: A file, or a list of files.
        columns: The columns to keep, by name or by number from 0.
        separator: One character, ``"tab"``, or ``"space"`` for any run of blanks.
        decimal: ``"."`` or ``","``. The other one may then group thousands.
        encoding: The code page of a text file, such as ``"cp1250"``.
        header: Whether the first row after ``skip_rows`` holds the names.
        skip_rows: How many lines to pass over.
        date_format: The layout of timestamps, such as ``"%d/%m/%Y %H:%M:%S"``.
        sheet: The sheet of a workbook, by name or by number from 0.
        variables: The variables to take from a MATLAB, HDF5 or ``.npz`` file.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = pathlib.Path(folder, "log.csv")
    ...     _ = log.write_text("Rig 2\\ntime;level\\n[s];[m]\\n0,0;1,25\\n0,5;1,5\\n")
    ...     read(log)
       time  level
    0   0.0   1.25
    1   0.5   1.50
    """
    options = Options(separator, decimal, encoding, header, skip_rows, date_format, sheet, variables)
    frames = []
    for file in path if isinstance(path, list | tuple) else [path]:
        frame, notes = open_table(file, options)
        if (time := find_time_column(frame)) is not None:
            times, signals = times_of(frame[time]).values, frame.drop(columns=time).select_dtypes("number")
            try:
                notes.append(timeline_of(times, signals.to_numpy(float), name=f"column {time!r}").unevenness)
            except ValueError as error:
                notes.append(str(error))  # a table need not be a recording
        for note in filter(None, notes):
            warnings.warn(f"{file}: {note}", stacklevel=2)
        if columns is not None:
            chosen = [columns] if isinstance(columns, str | int) else columns
            frame = frame[[find_column(list(frame), choice) for choice in chosen]]
        frames.append(frame)
    return frames if isinstance(path, list | tuple) else frames[0]


def open_table(file: Any, options: Options) -> tuple[pd.DataFrame, list[str]]:
    """The table in a file, and what the user should be told about how it was read."""
    if not isinstance(file, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, but got a {type(file).__name__}.")
    path = Path(file).expanduser()
    if path.is_dir():
        raise ValueError(f"{file} is a folder. Name the files in it.")
    notes: list[str] = []
    try:
        frame = _open_by_content(path, options, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {file}. {error}") from None
    frame.attrs = {key: value for key, value in frame.attrs.items() if value}
    return frame, notes


def _open_by_content(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(128)
        kind = _binary_kind(start, path.suffix.lower())
        if kind is None:
            return read_text(start + file.read(), options, notes)
    try:
        return _open_binary(path, kind, options, notes)
    except Exception as error:
        # The libraries raise errors of many types for a damaged file. Ours are whole sentences.
        if isinstance(error, ImportError | MemoryError | Warning) or _is_our_refusal(error):
            raise
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"This {kind} file is damaged or cut short ({type(error).__name__}: {cause})."
        ) from None


def _is_our_refusal(error: Exception) -> bool:
    *_, (raising, _) = traceback.walk_tb(error.__traceback__)
    return raising.f_globals.get("__package__") == __package__ and isinstance(error, ValueError)


def _binary_kind(start: bytes, suffix: str) -> str | None:
    if start[124:] in (b"\0\2IM", b"\2\0MI"):
        return "MATLAB 7.3"
    if start[124:] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB"
    signatures = {
        b"PK\3\4": "zip",
        b"\xd0\xcf\x11\xe0": "Excel 97",
        b"\x93NUMPY": "NumPy",
        b"PAR1\x15": "Parquet",
        b"\x89HDF": "HDF5",
    }
    # Version 4 has no signature, but a Modelica result always begins with the same variable.
    unsigned = "MATLAB" if (suffix == ".mat" and b"\0" in start) or start[20:27] == b"Aclass\0" else None
    return next((kind for signature, kind in signatures.items() if start.startswith(signature)), unsigned)


def _open_binary(path: Path, kind: str, options: Options, notes: list[str]) -> pd.DataFrame:
    if kind == "zip":
        kind = _kind_of_archive(path)
    if kind == "NumPy":
        return read_numpy(path, options, notes)
    if kind == "MATLAB":
        return read_matlab(path, options, notes)
    package = {"Parquet": "pyarrow", "Excel": "openpyxl", "Excel 97": "xlrd"}.get(kind, "h5py")
    try:
        importlib.import_module(package)
    except ImportError:
        raise ImportError(
            f"Reading {kind} files such as {path} needs {package}: pip install {package}"
        ) from None
    if package == "h5py":
        return read_hdf5(path, options, notes)
    return _read_parquet(path, notes) if kind == "Parquet" else read_workbook(path, package, options, notes)


def _kind_of_archive(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), "It unpacks to")
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "Excel"
    if all(member.endswith(".npy") for member in members):
        return "NumPy"
    raise ValueError(
        "It is an archive, but neither .xlsx nor .npz. Unpack it, or save the table as .xlsx or CSV."
    )


def _read_parquet(path: Path, notes: list[str]) -> pd.DataFrame:
    import pyarrow.parquet

    with path.open("rb") as file:
        table = pyarrow.parquet.ParquetFile(file)
        check_size(table.metadata.num_rows, table.metadata.num_columns)
        frame = table.read().to_pandas()
    # An index that is named or holds times is a column; one that only counts rows is not.
    frame = frame.reset_index(drop=not any(frame.index.names) and frame.index.dtype.kind in "iu")
    numbered = all(str(name) == str(index) for index, name in enumerate(frame))
    frame.columns = distinct_names([""] * frame.shape[1] if numbered else frame.columns, notes)
    if frame.empty:
        raise ValueError("It has no rows of numbers.")
    frame.attrs = {}
    return frame.astype({name: np.float64 for name, column in frame.items() if holds_numbers(column)})
