"""Ask and tell with NumPy values, for experiments and schedulers that jaxes does not run itself."""

import numbers
import os
from typing import Any, NamedTuple

import numpy as np

from jaxes.core import storage
from jaxes.core.layout import Layout
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy, describe
from jaxes.core.values import as_number
from jaxes.core.warm_start import read_pair
from jaxes.runners import compiling, keywords, memory, setup
from jaxes.runners.defaults import Defaults
from jaxes.runners.desk import Desk
from jaxes.runners.precision import Float32Alarm
from jaxes.runners.report import reporter
from jaxes.strategies import stored
from jaxes.strategies.registry import resolve_one

_KIND = "optimizer"


class Trial(NamedTuple):
    """A point to evaluate."""

    id: int
    x: Any


class Optimizer:
    """One run that you drive: `ask` for a trial, evaluate it anywhere, and `tell` its value.

    Any number of trials may be pending, and be told in any order. The arguments are those of `minimize`.
    """

    _defaults: Any = None  # `load` sets those of the file.

    @keywords.explained
    def __init__(
        self,
        x0: Any = None,
        *,
        sigma0: Any = None,
        lower: Any = None,
        upper: Any = None,
        warm_start: tuple[Any, Any] | None = None,
        strategy: str | Strategy | None = None,
        max_evals: int | None = None,
        target: float | None = None,
        maximize: bool = False,
        dtype: Any = None,
        seed: int = 0,
    ) -> None:
        vectors = {"x0": x0, "sigma0": sigma0, "lower": lower, "upper": upper}
        named = self._strategy = setup.read_strategy(strategy, max_evals)
        defaults = self._defaults = self._defaults or Defaults.of_call(strategy, x0)
        dtype, seed = setup.read_dtype(dtype), setup.read_seed("seed", seed)
        known = setup.signed(warm_start, maximize)
        space = setup.read_space(None, **vectors, defaults=defaults, warm_start=known, dtype=dtype)
        strategy, device = defaults.applied(named, space, x0), compiling.stepping_device(False)
        memory.require_room(named, space, device)
        job = setup.read_job(space, [strategy], max_evals, target, maximize, setup.python_dtype(device))
        self._vectors = {name: space._layout.flatten(name, v) for name, v in vectors.items() if v is not None}
        self._known = None
        if warm_start is not None:
            points, values = read_pair(warm_start)
            self._known = [space._layout.flatten("warm_start", point) for point in points], values
        self._settings = {
            "max_evals": int(job.max_evals),
            "target": None if target is None else float(target),
            "maximize": bool(maximize),
            "dtype": str(dtype),
            "seed": seed,
        }
        memory.one_run(job, None, strategy, named, device)
        self._report, self._alarm = (
            reporter(job, strategy, describe(named), target, seed),
            Float32Alarm(dtype),
        )
        self._desk = Desk(job, setup.with_arrays(strategy), setup.seed_words(seed), device)

    def __repr__(self) -> str:
        return (
            f"Optimizer({describe(self._strategy)}, nfev={self.result.nfev}, pending={len(self._desk.out)})"
        )

    def ask(self) -> Trial | None:
        """A new trial. None if the run has ended, or cannot go on until pending trials are told."""
        ticket = self._desk.take()
        return None if ticket is None else Trial(ticket, self._desk.point(ticket))

    def tell(self, trial: Trial | int, value: Any) -> None:
        """Give the value of a trial, or of the trial with that id. NaN counts as a failure."""
        ticket = self._pending_id(trial)
        try:
            number = as_number(value)
        except TypeError as error:
            raise TypeError(str(error).replace("objective must return", "value must be")) from None
        self._desk.give(ticket, number)
        self._alarm.check(number)

    def abandon(self, trial: Trial | int) -> None:
        """Give up on a trial that is lost. It ranks last in its generation, and does not count."""
        self._desk.give(self._pending_id(trial), None)

    def _pending_id(self, trial: Any) -> int:
        ticket = trial.id if isinstance(trial, Trial) else trial
        if isinstance(ticket, bool) or not isinstance(ticket, numbers.Integral):
            raise TypeError(f"trial must come from ask, or be its id, not {trial!r}.")
        if not self._desk.was_issued(int(ticket)):
            raise ValueError(f"this optimizer has not handed out a trial {ticket}; see its pending trials.")
        if not self._desk.is_out(int(ticket)):
            raise ValueError(f"trial {ticket} has already been told or abandoned; its first outcome stands.")
        flatten = self._desk.job.space._layout.flatten
        if isinstance(trial, Trial) and not np.array_equal(
            flatten("x", trial.x), flatten("x", self._desk.point(trial.id))
        ):
            raise ValueError(
                f"trial {ticket} was handed out with another x, so it has been changed or is another "
                "optimizer's; to tell it all the same, pass its id."
            )
        return int(ticket)

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been asked for, and neither told nor abandoned."""
        return [Trial(ticket, self._desk.point(ticket)) for ticket in self._desk.out]

    @property
    def done(self) -> bool:
        """Whether the run has ended, and no trial is pending."""
        return self._desk.closed and self._desk.settled

    @property
    def result(self) -> Result:
        """The result of all values told so far."""
        return self._report(self._desk.tally())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replace the file at `path` atomically. Pending trials stay pending."""
        space = self._desk.job.space
        content = {
            "structure": space._layout.as_given(np.arange(space.dim)),
            "vectors": self._vectors,
            "warm_start": self._known and (np.array(self._known[0]), self._known[1]),
            "settings": self._settings,
            "defaults": self._defaults._asdict(),
            "strategy": stored.encode(self._strategy),
            "state": self._desk.state(),
            "values": self._desk.values(),
        }
        storage.write(path, _KIND, content)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        max_evals: int | None = None,
        like: Any = None,
        strategy: Strategy | None = None,
    ) -> "Optimizer":
        """Read what `save` wrote.

        Args:
            max_evals: A larger budget.
            like: A point like x0, if that has containers other than dicts, lists and tuples.
            strategy: The strategy again, if it holds code of yours, such as a model or an optax optimiser.
        """
        content = storage.read(path, _KIND)
        structure = content["structure"] if like is None else storage.restructure(content["structure"], like)
        layout, settings = Layout.of("like", structure), content["settings"]
        if not np.array_equal(layout.flatten("like", structure), np.arange(layout.size)):
            raise ValueError(f"the points in {path} have containers of your own; pass like=x0.")
        vectors = {name: layout.as_given(flat) for name, flat in content["vectors"].items()}
        budget = {} if max_evals is None else {"max_evals": max_evals}
        if content["warm_start"] is not None:
            points, values = content["warm_start"]
            vectors["warm_start"] = list(map(layout.as_given, points)), values
        chosen = stored.decode(content["strategy"], strategy if strategy is None else resolve_one(strategy))
        optimizer = cls.__new__(cls)
        optimizer._defaults = Defaults.of_stored(content)
        cls.__init__(optimizer, **vectors, strategy=chosen, **settings | budget)
        if optimizer._settings["max_evals"] < settings["max_evals"]:
            raise ValueError(f"{path} has max_evals = {settings['max_evals']}, and a budget can only grow.")
        optimizer._desk.restore(content["state"], content["values"])
        return optimizer
