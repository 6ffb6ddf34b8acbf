"""Result files: a `Solution` as .npz, .mat or CSV. A label file is one that holds its channels."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mfris_torch.errors import InputError
from mfris_torch.files.arrays import write_arrays
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.catalog import as_paths, open_catalog
from mfris_torch.files.channels import channel_arrays
from mfris_torch.files.reading import check_format, reading
from mfris_torch.files.tables import write_csv
from mfris_torch.limits import MAX_CHANNEL_ENTRIES
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.scenario import Scenario
from mfris_torch.solution import REQUIRED_TENSORS, TENSOR_FIELDS, Solution

RESULT_SUFFIXES = (".npz", ".mat", ".csv")
_REQUIRED = {*REQUIRED_TENSORS, "status", "scenario", "method", "seed", "fingerprints"}


def save_solution(solution: Solution, path: PathLike, channels: ChannelsLike | None = None) -> None:
    """Write a result atomically, in the format of the suffix, with `channels` if given."""
    if not isinstance(solution, Solution):
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}")
    check_output(path, RESULT_SUFFIXES)
    if Path(path).suffix.lower() == ".csv":
        write_csv(path, _rows(solution))
    else:
        arrays = solution_arrays(solution) | (
            {} if channels is None else channel_arrays(as_channels(channels))
        )
        write_arrays(path, arrays, compress=channels is not None)


def save_columns(tensors: Mapping[str, torch.Tensor], path: PathLike) -> None:
    """Write tensors (B,) and (B, K) as arrays, or as the columns of a CSV."""
    if Path(path).suffix.lower() != ".csv":
        write_arrays(path, {name: x.numpy(force=True) for name, x in tensors.items()})
        return
    columns = {name: x for name, x in tensors.items() if x.dim() == 1}
    for name, table in tensors.items():
        columns |= {f"{name}_{k}": x for k, x in enumerate(table.T if table.dim() == 2 else ())}
    rows = zip(*((x + 0).tolist() for x in columns.values()), strict=True)
    write_csv(
        path, ({"realization": i} | dict(zip(columns, x, strict=True)) for i, x in enumerate(rows))
    )


def load_solution(path: PathLike) -> Solution:
    """Read a .npz or .mat result, or a label file."""
    with reading(path, "result") as source:
        if source.suffix.lower() == ".csv":
            raise InputError("a CSV result holds no design; write .npz or .mat")
        _check_size(source)
        if not zipfile.is_zipfile(source):
            return solution_from_arrays(_from_matlab(source))
        with np.load(source, allow_pickle=False) as arrays:
            return solution_from_arrays(arrays)


def load_modes(path: PathLike, realizations: int, elements: int) -> np.ndarray:
    """Modes (B, M) from a result, or from the array `alpha`, `modes` or the only one in any file.

    The array may also be (M, B), or one row for all. Rows beyond `realizations` are dropped.
    """
    with open_catalog(as_paths(path)) as catalog:
        arrays = catalog.everything()
        named = [arrays[name] for name in ("alpha", "modes") if name in arrays]
        if not named and len(arrays) != 1:
            raise InputError("it holds neither an array 'alpha' or 'modes' nor a single array")
        array = (named or list(arrays.values()))[0]
        if (
            len(array.shape) > 2
            or elements not in array.shape
            or math.prod(array.shape) > MAX_CHANNEL_ENTRIES
        ):
            raise InputError(f"modes of shape {array.shape} do not fit {elements} elements")
        modes = np.atleast_2d(array.read())
    return (modes if modes.shape[1] == elements else modes.T)[:realizations]


def solution_arrays(solution: Solution) -> dict[str, np.ndarray]:
    """A solution as arrays that load without pickle."""
    entries: dict[str, Any] = {
        name: tensor.numpy(force=True)
        for name in TENSOR_FIELDS
        if (tensor := getattr(solution, name)) is not None
    }
    for name in ("status", "fingerprints", "method", "seed", "seconds", "cores", "version"):
        entries[name] = getattr(solution, name)
    entries["scenario"] = json.dumps(solution.scenario.stored())
    entries["format_version"] = solution.scenario.format_version
    entries["objective"] = solution.objective.numpy(force=True)
    if solution.history:
        entries["history"] = [json.dumps(record).encode() for record in solution.history]
    return {name: np.asarray(value) for name, value in entries.items()}


def solution_from_arrays(arrays: Mapping[str, np.ndarray]) -> Solution:
    """The inverse of `solution_arrays`."""
    if missing := sorted(_REQUIRED - set(arrays)):
        raise InputError(f"not a result of mfris: it has no array '{missing[0]}'")
    check_format("result", int(arrays["format_version"]))
    tensors = {name: torch.from_numpy(arrays[name]) for name in TENSOR_FIELDS if name in arrays}
    if len({len(tensor) for tensor in tensors.values()}) > 1:
        raise InputError("its arrays differ in their number of realizations")
    return Solution(
        **tensors,
        status=arrays["status"],
        fingerprints=arrays["fingerprints"],
        scenario=Scenario.from_dict(json.loads(str(arrays["scenario"]))),
        method=str(arrays["method"]),
        seed=int(arrays["seed"]),
        seconds=float(arrays["seconds"]),
        cores=int(arrays["cores"]),
        history=[json.loads(record) for record in arrays.get("history", ())],
        version=str(arrays["version"]),
    )


def _from_matlab(path: Path) -> dict[str, np.ndarray]:
    """The arrays with the shapes and types that MATLAB's format does not keep."""
    from scipy.io import loadmat

    arrays = {name: x for name, x in loadmat(path, appendmat=False).items() if name[0] != "_"}
    for name, x in arrays.items():
        x = np.array([item.item() for item in x.ravel()]) if x.dtype == object else x
        if name in ("scenario", "method", "seed", "seconds", "cores", "version", "format_version"):
            x = x.reshape(())
        elif name in ("feasible", "fingerprints", "objective_value") or name.endswith("sum_rate"):
            x = x.ravel()
        arrays[name] = np.array(x, bool if name == "feasible" else None, order="C")
    return arrays


def _check_size(path: Path) -> None:
    with open_catalog([path]) as catalog:
        for name, array in catalog.everything().items():
            if math.prod(array.shape) > MAX_CHANNEL_ENTRIES:
                raise InputError(f"array '{name}' of shape {array.shape} is over the size limit")


def _rows(solution: Solution) -> Iterator[dict[str, Any]]:
    columns = {"status": solution.status.tolist(), "feasible": solution.feasible.int().tolist()}
    columns["sum_rate"] = solution.sum_rate.tolist()
    for name in ("worst_case_sum_rate", "expected_sum_rate"):
        if (values := getattr(solution, name)) is not None:
            columns[name] = values.tolist()
    columns |= {f"rate_{k}": rates for k, rates in enumerate(solution.rates.T.tolist())}
    columns["active_elements"] = solution.alpha.sum(-1).tolist()
    if solution.scenario.general:
        columns["objective"] = solution.objective.tolist()
        columns["transmit_power"] = solution.F.abs().square().sum((1, 2)).tolist()
    for name, table in (("decoded", solution.decoding_order), ("common", solution.common_shares)):
        columns |= {
            f"{name}_{k}": x for k, x in enumerate([] if table is None else table.T.tolist())
        }
    if solution.v_refract is not None:
        for name, v in (("reflecting", solution.v), ("refracting", solution.v_refract)):
            columns[f"{name}_elements"] = (v != 0).sum(-1).tolist()
    for row in range(len(solution)):
        values = {name: column[row] for name, column in columns.items()}
        yield {"realization": row, "method": solution.method, "seed": solution.seed} | values
