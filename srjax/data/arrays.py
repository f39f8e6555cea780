"""Files of named arrays: MATLAB, HDF5 and NumPy."""

import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from srjax.data.columns import distinct_names, no_such
from srjax.data.instruments import read_variables
from srjax.data.options import Options, check_bytes, check_size, spell

_MAX_NESTING = 8
_COMPRESSED = 15  # the type of an element in a MATLAB file
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
Variables = Iterator[tuple[str, Any]]


def read_matlab(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    import scipy.io

    with path.open("rb") as file:
        check_bytes(_unpacked_size(file), "It unpacks to")
        content = scipy.io.loadmat(file, simplify_cells=True)
    # SciPy has no name for an object such as a table or a transfer function.
    variables = {
        "an object" if name == "None" else name: value for name, value in content.items() if name[:2] != "__"
    }
    frame = read_variables(variables, options, notes)
    return _tabulate(dict(_flatten("", variables)), options, notes) if frame is None else frame


def _unpacked_size(file: BinaryIO) -> int:
    """As each compressed variable begins by saying. SciPy cannot list a file that holds an object."""
    size, order = 0, {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
    while order and len(tag := file.read(8)) == 8:
        (kind, length), start = struct.unpack(order, tag), file.tell()
        if kind == _COMPRESSED:
            size += struct.unpack(order, zlib.decompressobj().decompress(file.read(min(length, 4096)), 8))[1]
        file.seek(start + length)
    return size


def read_hdf5(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    import h5py

    datasets = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and "MATLAB_empty" not in item.attrs:
            datasets[name.replace("/", ".")] = item

    def load(item: Any) -> np.ndarray | str | None:
        if "MATLAB_class" not in item.attrs:
            return np.asarray(item) if item.dtype.kind != "O" else ""
        kind = np.bytes_(item.attrs["MATLAB_class"]).decode()
        if kind == "char":
            return ""
        sparse = "MATLAB_sparse" in item.parent.attrs
        return np.asarray(item).T if kind.startswith(_MATLAB_NUMBERS) and not sparse else None

    with h5py.File(path, "r") as file:
        file.visititems(collect)
        check_size(sum(item.size or 0 for item in datasets.values()), 1)
        return _tabulate(
            dict(_flatten("", {name: load(item) for name, item in datasets.items()})), options, notes
        )


def read_numpy(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            check_size(content.size, 1)
            variables = dict(_flatten("", np.array(content)))
        else:
            with content:
                variables = dict(_flatten("", content))
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise ValueError(
            "It holds Python objects, and loading those could run code. Save arrays of numbers instead."
        ) from None
    return _tabulate(variables, options, notes)


def _flatten(name: str, value: Any, depth: int = 0) -> Variables:
    """The arrays inside structures, under names such as ``log.angle``."""
    if isinstance(value, np.ndarray) and value.dtype.names and type(value) is np.ndarray:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list):
        value = dict(enumerate(value))
    if isinstance(value, Mapping) and depth < _MAX_NESTING:
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}" if name else str(field), inner, depth + 1)
    else:
        yield name, value


def _tabulate(variables: dict[str, Any], options: Options, notes: list[str]) -> pd.DataFrame:
    """Make columns of the longest signals, and constants of the single numbers."""
    if options.variables is not None:
        for name in options.variables:
            if name not in variables:
                raise no_such("variable", name, list(variables))
        variables = {name: variables[name] for name in options.variables}
    constants, signals, unusable = {}, {}, []
    for name, value in variables.items():
        array = np.squeeze(
            value if isinstance(value, np.ndarray | np.generic | int | float) else np.array(None)
        )
        if array.dtype.kind in "biuf" and array.ndim == 0:
            constants[name] = float(array)
        elif array.dtype.kind in "biufMm" and array.ndim in (1, 2) and array.size:
            signals[name] = array
        elif not isinstance(value, str) and array.dtype.kind not in "US" and array.size:
            unusable.append(name or "the array")
    if not signals:
        raise ValueError(
            "It has no vector or matrix of real numbers. From MATLAB, save a table or timeseries as plain "
            "arrays, or with writetable."
        )
    if unusable:
        notes.append(f"Left out, not being real vectors or matrices: {', '.join(unusable)}.")

    rows = max(max(array.shape) for array in signals.values())
    if shorter := [name for name, array in signals.items() if rows not in array.shape]:
        lengths = ", ".join(f"{name} ({max(signals[name].shape)})" for name in shorter)
        if options.variables is not None:
            raise ValueError(
                f"The variables differ in length: {lengths}, against {rows}. Read them separately."
            )
        notes.append(
            f"Left out, having fewer than {rows} samples: {lengths}. To read such variables, give "
            f"{spell('variables', shorter[:1])}."
        )
    matrices = {}
    for name, array in signals.items():
        if name not in shorter:
            matrices[name] = array.reshape(rows, -1) if len(array) == rows else array.T
            if len(array) != rows:
                notes.append(
                    f"{name or 'The array'} has shape {array.shape}. Each of its rows was read as a signal."
                )
    check_size(rows, sum(matrix.shape[1] for matrix in matrices.values()))
    names, columns = [], []
    for name, matrix in matrices.items():
        for index, column in enumerate(matrix.T):
            names.append(f"{name}_{index}" if name and matrix.shape[1] > 1 else name)
            columns.append(column if column.dtype.kind in "Mm" else column.astype(np.float64))
    frame = pd.DataFrame(dict(zip(distinct_names(names, notes), columns, strict=True)))
    frame.attrs["constants"] = constants
    return frame
