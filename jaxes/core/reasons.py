"""Why a run ended."""

import enum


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


MESSAGES = {
    Stop.RUNNING: "The run has not ended.",
    Stop.TARGET: "Reached the target.",
    Stop.MAX_EVALS: "Used up max_evals.",
    Stop.XTOL: "Converged: the steps have become negligible.",
    Stop.FTOL: "Converged: the fitness no longer changes.",
    Stop.NO_EFFECT: "Converged: steps along some axis are lost to rounding.",
    Stop.CONDITION: "The covariance is too ill-conditioned to make progress.",
    Stop.FLAT: "The fitness never changed; try a larger sigma0.",
    Stop.STAGNATION: "Made no progress for a long time.",
    Stop.DIVERGED: "Diverged: the objective may be unbounded.",
    Stop.ALL_FAILED: "Every evaluation failed (NaN or infinite).",
    Stop.CALLBACK: "Stopped by the callback.",
    Stop.INTERRUPTED: "Interrupted; the same call resumes from the checkpoint.",
    Stop.NO_WORKERS: "No worker is left to evaluate on.",
}

# Without a target, these count as success.
CONVERGED = (Stop.XTOL, Stop.FTOL, Stop.NO_EFFECT)
