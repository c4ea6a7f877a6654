"""Results on a suite, in the files that COCO's post-processing reads."""

import os
import re
from pathlib import Path

import numpy as np

from jaxes.analysis.cells import Cell, Results, cells, labels
from jaxes.support.files import write_text

_HEAD = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt (0.000000000000e+00) + sum g_i+ | "
    "measured fitness | best measured fitness or single-digit g-values\n"
)


def _course(marks: np.ndarray, best: np.ndarray, nfev: int, hit: float, target: float | None) -> str:
    """A line for each new best value, and one for the end."""
    counts = np.minimum(marks, nfev)
    if target is not None and hit > 0:  # That count is exact.
        counts = np.where(best <= target, np.where(np.cumsum(best <= target) == 1, hit, counts), counts)
    new = np.isfinite(best) & (best != np.append(np.nan, best[:-1]))
    rows = dict(zip(counts[new].astype(int).tolist(), best[new], strict=True)) | {int(nfev): best[-1]}
    return _HEAD + "".join(
        f"{count} 0" + f" {max(value, 0):+.9e}" * 3 + "\n" for count, value in rows.items()
    )


def _write(cell: Cell, name: str, folder: Path) -> None:
    result, functions, instances = cell.result, cell.labels("function"), cell.labels("instance")
    assert functions is not None
    assert instances is not None
    marks, best = (cell.runs(result.history[entry]) for entry in ("nfev", "fun"))
    nfev, hits, dim = cell.runs(result.nfev), cell.runs(result.evals_to_target), np.shape(result.x)[-1]
    for function in np.unique(functions):
        if not (runs := np.flatnonzero((functions == function) & np.isfinite(best[:, -1]))).size:
            continue
        data = Path(f"data_f{function}", f"bbobexp_f{function}_DIM{dim}.dat")
        (folder / data.parent).mkdir(parents=True, exist_ok=True)
        text = "".join(_course(marks[run], best[run], nfev[run], hits[run], result.target) for run in runs)
        for suffix in (".dat", ".tdat"):
            write_text(folder / data.with_suffix(suffix), text)
        ends = ", ".join(f"{instances[run]}:{nfev[run]}|{best[run, -1]:.1e}" for run in runs)
        write_text(
            folder / f"bbobexp_f{function}_DIM{dim}.info",
            f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, algId = '{name}', "
            f"logger = 'bbob', data_format = 'bbob-new2'\n% jaxes\n{data.as_posix()}, {ends}\n",
        )


def write_coco(results: Results, folder: str | os.PathLike[str]) -> list[Path]:
    """Write sweeps of a suite for `python -m cocopp`. Returns a folder for each result and grid cell.

    A strategy's results in several dimensions share a folder.
    """
    found = list(cells(results))
    if any(cell.labels("function") is None or not isinstance(cell.result.x, np.ndarray) for cell in found):
        raise ValueError(
            "write_coco needs sweeps of a suite; pass jaxes.problems.suite(...) as the objective."
        )
    folders: dict[Path, None] = {}
    for dim in dict.fromkeys(cell.result.x.shape[-1] for cell in found):
        own = [cell for cell in found if cell.result.x.shape[-1] == dim]
        names = [re.sub(r"[^\w.+-]+", "_", label).strip("_.") or "unnamed" for label in labels(own)]
        if len(set(names)) < len(names):
            raise ValueError("two results would get the same folder; give them other labels, in a dict.")
        for cell, name in zip(own, names, strict=True):
            _write(cell, name, Path(folder, name))
            folders[Path(folder, name)] = None
    return list(folders)
