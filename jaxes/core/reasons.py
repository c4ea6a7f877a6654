"""Why a run ended."""

import enum
from typing import Any

import numpy as np


class Stop(enum.IntEnum):
    """Results hold the lower-case names, and checkpoints the numbers: add new ones at the end."""

    RUNNING = 0
    TARGET = enum.auto()
    MAX_EVALS = enum.auto()
    XTOL = enum.auto()
    FTOL = enum.auto()
    NO_EFFECT = enum.auto()
    CONDITION = enum.auto()
    FLAT = enum.auto()
    STAGNATION = enum.auto()
    DIVERGED = enum.auto()
    ALL_FAILED = enum.auto()
    CALLBACK = enum.auto()
    INTERRUPTED = enum.auto()
    NO_WORKERS = enum.auto()
    UNSETTLED = enum.auto()
    MAX_TIME = enum.auto()
    EXHAUSTED = enum.auto()
    INVALID = enum.auto()
    NOISE = enum.auto()


NAMES = np.array([reason.name.lower() for reason in Stop])
MESSAGES = {
    Stop.RUNNING: "The run has not ended.",
    Stop.TARGET: "Reached the target.",
    Stop.MAX_EVALS: "Used up max_evals.",
    Stop.MAX_TIME: "Used up max_time; with a checkpoint, the same call goes on.",
    Stop.XTOL: "Converged: the steps have become negligible.",
    Stop.FTOL: "Converged: the fitness no longer changes.",
    Stop.NO_EFFECT: "Converged: steps along some axis are lost to rounding.",
    Stop.EXHAUSTED: "Converged: every point has been evaluated.",
    Stop.CONDITION: "The covariance is too ill-conditioned to make progress.",
    Stop.FLAT: "The fitness never changed; try a larger sigma0.",
    Stop.STAGNATION: "Made no progress for a long time.",
    Stop.DIVERGED: "Diverged: the objective may be unbounded.",
    Stop.ALL_FAILED: "Every evaluation failed (NaN or infinite).",
    Stop.CALLBACK: "Stopped by the callback.",
    Stop.INTERRUPTED: "Interrupted; with a checkpoint, the same call resumes.",
    Stop.NO_WORKERS: "No worker is left to evaluate on.",
    Stop.UNSETTLED: "The search ended away from its best point, x; search from there with a smaller sigma0.",
    Stop.INVALID: "A traced x0, sigma0 or bound is invalid; the same call outside jit says which.",
    Stop.NOISE: "The search has come to rest, but its values still scatter; pass noise=True.",
}

# Without a target, these count as success.
CONVERGED = (Stop.XTOL, Stop.FTOL, Stop.NO_EFFECT, Stop.EXHAUSTED)


def message(stop: str, success: bool) -> str:
    """A run's outcome in words, which agree with `success`."""
    reason = Stop.__members__.get(stop.upper())
    if reason is None:
        return stop
    if reason in CONVERGED and not success:
        return MESSAGES[reason].replace("Converged", "Ended short of the target")
    if success and reason not in (*CONVERGED, Stop.TARGET):
        after = "Restarts have found nothing better"
        if reason == Stop.MAX_EVALS:
            return f"Converged. {after} within max_evals."
        return f"Converged. {after}. {MESSAGES[reason]}" if reason else f"Converged. {after} so far."
    return MESSAGES[reason]


INFEASIBLE = "No feasible point was found; x is the one that violates the constraints least."
_NEARLY = 1e-6  # Within the tolerance that an equality would have.
_EQUALITY = (
    " It misses by very little. If you have written an equality as abs(h) <= 0 or as two limits, write "
    "scipy.optimize.NonlinearConstraint(h, 0, 0), which has a tolerance."
)


def messages(stop: Any, success: Any, violation: Any) -> Any:
    """For runs of any shape."""

    def sentences(name: str) -> list[str]:
        reason = Stop.__members__.get(name.upper())
        infeasible = INFEASIBLE + (
            "" if reason in (None, *CONVERGED, Stop.FLAT) else f" {message(name, False)}"
        )
        return [message(name, False), message(name, True), infeasible, infeasible + _EQUALITY]

    names, which = np.unique(stop, return_inverse=True)
    kind = np.where(np.greater(violation, 0), 2 + np.less(violation, _NEARLY), np.asarray(success, int))
    table = np.array([sentences(name)[: 2 + 2 * bool(np.any(kind > 1))] for name in names], str)
    return table[which.reshape(np.shape(stop)), kind] if names.size else np.empty(np.shape(stop), str)


FIRST_OPENING_PHASE = 4  # In the history's "phase".


def _account_of_portfolio(history: dict[str, np.ndarray]) -> np.ndarray:
    def sentence(descents: float, restarts: float, popsize: float) -> str:
        if np.isnan(descents):
            return ""
        local = f"{descents:.0f} quasi-Newton descent{'s' * bool(descents > 1)}"
        runs = f"{restarts + 1:.0f} run{'s' * bool(restarts)} of CMA-ES"
        return f" auto began {local} and {runs}, with populations of up to {popsize:.0f}."

    counts = (np.max(history[name], axis=-1) for name in ("descents", "restarts", "popsize"))
    return np.vectorize(sentence, otypes=[str])(*counts)


def account(history: dict[str, np.ndarray]) -> Any:
    """For each run of `auto`, sentences on its parts; for any other, none."""
    later: Any = _account_of_portfolio(history) if "descents" in history else ""
    if "process_evals" not in history:
        return later

    def sentences(process: float, region: float, phase: float, rest: str) -> str:
        counts = {"a Gaussian process": process, "a trust region": region}
        parts = " and ".join(f"{count:.0f} by {name}" for name, count in counts.items() if count > 0)
        return f" auto chose points with models: {parts}." * bool(parts) + rest * bool(
            phase < FIRST_OPENING_PHASE
        )

    last = (history[name][..., -1] for name in ("process_evals", "trust_region_evals", "phase"))
    return np.vectorize(sentences, otypes=[str])(*last, later)


def unfinished(out_of_time: bool) -> Stop:
    return Stop.MAX_TIME if out_of_time else Stop.INTERRUPTED
