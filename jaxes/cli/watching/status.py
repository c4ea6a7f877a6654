"""`jaxes status`. For a checkpoint it does not load JAX, and so answers at once."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import jaxes
from jaxes.cli import limits
from jaxes.cli.watching import stored_runs
from jaxes.cli.watching.account import Account, Fronts
from jaxes.core import reasons
from jaxes.storage import live, reading

CAMPAIGN_SUFFIX = ".jaxes"  # Of the file beside a campaign's spreadsheet.
_MOST_SHOWN = 40


def read_account(path: Path, with_trials: bool) -> Account:
    if not path.is_file():
        raise ValueError(f"there is no file {path}; name a result, a checkpoint, an optimiser or a campaign.")
    if live.is_checkpoint(path):
        return stored_runs.of_checkpoint(path, with_trials)
    if (kind := reading.kind_of(path)) is None and path.with_suffix(CAMPAIGN_SUFFIX).is_file():
        path, kind = path.with_suffix(CAMPAIGN_SUFFIX), "campaign"
    if kind is None:
        raise ValueError(f"{path} is damaged, or is no result, checkpoint, optimiser or campaign of jaxes.")
    if kind == "optimizer" and "about" in (content := reading.read(path, kind)):
        record = content["trials"] and (lambda: [content["trials"]])
        return stored_runs.of_ledger(
            content["about"], "optimiser", content["state"], content["values"], [], record
        )
    from jaxes.cli.laboratory.campaign import Campaign
    from jaxes.cli.watching.results import of_result

    if kind == "campaign":
        return Campaign.load(path).account()
    if kind != "optimizer":
        return of_result(jaxes.load(path))
    account = of_result((optimizer := jaxes.Optimizer.load(path)).result, "optimiser")
    account.pending = len(optimizer.pending)
    return account


def shown(value: Any) -> str:
    """Text from a file must not steer the terminal."""
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


def _state(account: Account) -> str:
    stops = account.stop.tolist()
    ended = [name for name in stops if name not in ("running", "interrupted")]
    if account.running:
        return f"running; last saved {_duration(account.idle)} ago"
    if len(ended) < account.runs:
        if account.kind in ("optimiser", "campaign"):
            return "open"
        return "stopped before its end" + "; the same command resumes it" * (account.kind == "checkpoint")
    if account.runs > 1:
        return "ended: " + ", ".join(f"{ended.count(name):,} by {name}" for name in sorted(set(ended)))
    missed = account.target is not None and ended[0] != "target"
    return f"ended. {reasons.message(ended[0], not missed and ended[0] in _CONVERGED)}"


_CONVERGED = reasons.NAMES[list(reasons.CONVERGED)].tolist()


def _progress(account: Account) -> dict[str, str]:
    nfev, failures, facts = int(account.nfev.sum()), int(account.failures.sum()), {}
    if account.runs > 1:
        ended = np.sum(~np.isin(account.stop, ["running", "interrupted"]))
        facts["runs"] = f"{ended:,} of {account.runs:,} have ended"
        facts["runs"] += f", {np.sum(account.stop == 'target'):,} at the target" * (
            account.target is not None
        )
    facts["evaluations"] = f"{nfev:,}"
    if account.max_evals is not None:
        most = account.max_evals * account.runs
        facts["evaluations"] += f" of at most {most:,} ({nfev / most:.0%})"
    facts["evaluations"] += f"; {account.pending:,} pending" * bool(account.pending)
    facts["failures"] = f"{failures:,}" + (f" ({failures / nfev:.1%})" if failures else "")
    if account.running:
        known = math.isfinite(account.seconds_left)
        facts["time left"] = f"about {_duration(account.seconds_left)} at most" if known else "not known yet"
    return facts


def facts_of(account: Account) -> dict[str, str]:
    facts = {"state": _state(account), "strategy": shown(account.strategy), **_progress(account)}
    if (best := account.best) is None:
        return facts | {"best value": "none yet"}
    if account.fronts is not None and best.violation == 0:
        sizes = np.isfinite(account.fronts.values[..., 0]).sum(axis=1)
        return facts | {"front": "the median run has " * (len(sizes) > 1) + f"{np.median(sizes):,.0f} points"}
    facts["best value"] = shown(best.fun) + f" ± {best.error:.2g}" * bool(np.isfinite(best.error))
    if account.runs > 1:
        facts["best value"] += f"; the median of the runs is {np.nanmedian(account.fun):.6g}"
    if account.constrained:
        facts["feasible"] = "yes" if best.violation == 0 else f"no, the violation is {best.violation:.3g}"
        if account.runs > 1:
            facts["feasible"] += f"; {np.sum(account.violation == 0):,} runs have a feasible point"
    return facts


def front_table(fronts: Fronts) -> list[list[str]]:
    """A heading and a row for each point; of several runs, the best value of each objective."""
    if len(fronts.values) > 1:
        best = np.nanmin(fronts.values * fronts.signs, axis=(0, 1)) * fronts.signs
        return [["", *map(shown, fronts.titles)], ["best of all", *map(shown, best)]]
    values = fronts.values[0][np.isfinite(fronts.values[0, :, 0])]
    columns = [*zip(fronts.titles, values.T, strict=True), *list(fronts.variables.items())[:_MOST_SHOWN]]
    return [
        list(row) for row in zip(*([shown(name), *map(shown, own)] for name, own in columns), strict=True)
    ]


def _some_points(fronts: Fronts) -> list[str]:
    heading, *rows = front_table(fronts)
    rows = [
        heading,
        *(rows[place] for place in np.unique(np.linspace(0, len(rows) - 1, 10).round().astype(int))),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def described(account: Account) -> str:
    lines = {name: [text] for name, text in facts_of(account).items()}
    if account.fronts is not None and "front" in lines:
        lines["front"] += _some_points(account.fronts)
    elif (best := account.best) is not None:
        point = [f"{shown(name)} = {shown(value)}" for name, value in best.x.items()]
        rest = [f"and {len(point) - _MOST_SHOWN:,} more"] * (len(point) > _MOST_SHOWN)
        lines["best point"] = point[:_MOST_SHOWN] + rest or ["it has too many variables to show"]
        lines["outputs"] = list(map(shown, limits.verdicts(account.limits, best.outputs)[:_MOST_SHOWN]))
    return "\n".join(
        f"{name * (not row):<12} {text}" for name, texts in lines.items() for row, text in enumerate(texts)
    )


def status(given: dict[str, Any]) -> None:
    print(described(read_account(given["file"], False)))
