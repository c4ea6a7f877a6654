"""Descents, one point at a time, until the best of their ends can be trusted; and CMA-ES if none can.

The points stay within the box, so they are not folded. docs/fits.md has the rules.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxes.core.capabilities import Decodes, EndsSoon, Insists, ManagesRuns, RunsInNumPy
from jaxes.core.outcome import Slopes
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Feedback, Spread
from jaxes.numerics import lazy, random
from jaxes.numerics.arrays import xp
from jaxes.space.region import Region
from jaxes.strategies.descents.audit import Audit, Sounding
from jaxes.strategies.descents.evolution import Evolution
from jaxes.strategies.descents.lbfgs import LBFGS
from jaxes.strategies.descents.marquardt import Marquardt
from jaxes.strategies.descents.restarts import another_start, nudged
from jaxes.strategies.descents.verdicts import Caution, Findings, Optimum
from jaxes.strategies.wrappers.x0_first import with_x0_first
from jaxes.support.pytree import static
from jaxes.support.stored_names import stored_as

_MOST_FAILED_STARTS = 200


@stored_as("descent findings evolution evolving audit started verdict")
class DescentsState(NamedTuple):
    descent: Any
    findings: Findings
    evolution: Evolution
    evolving: Array
    audit: Audit | None
    started: Array
    verdict: Array


class Descents(Algorithm, Decodes, EndsSoon, Insists, ManagesRuns, RunsInNumPy):
    name: ClassVar[str] = "auto"

    squares: bool = static()  # Whether the value is a sum of squares.
    audited: bool = static()  # Whether the derivatives are the user's.
    caution: Caution = static()
    endless: bool = static(default=False)  # Whether it goes on until the budget is spent.
    x0: Any = None  # In the user's units.
    sign: Any = 1.0

    def batch_size(self, dim: int) -> int:
        return 1

    def _descent_at(self, x: Array, region: Region) -> Any:
        return Marquardt.at(x) if self.squares else LBFGS.at(x, region.scale)

    def start(self, key: Array, region: Region) -> DescentsState:
        x = region.sample(key)
        x = xp.where(region.low == region.high, region.fold(x[None])[0], x)
        # On the host, all is in float64.
        x = xp.clip(x, *region.sides).astype(np.float64 if xp.is_numpy else region.dtype)
        descent, no = self._descent_at(x, region), xp.zeros((), bool)
        findings, evolution = Findings.blank(descent), Evolution.blank(key, region, x.dtype)
        return DescentsState(
            descent, findings, evolution, no, Audit.blank(x) if self.audited else None, no, xp.int32(0)
        )

    def trial(self, state: DescentsState) -> Array:
        x = xp.where(state.evolving, state.evolution.trial, state.descent.trial)
        return x if state.audit is None else xp.where(state.audit.turn > 0, state.audit.trial, x)

    def propose(self, key: Array, state: DescentsState, region: Region) -> tuple[Array, Any, Any]:
        return self.trial(state)[None], (), state

    def in_units(self, points: Array, region: Region, first: Any) -> Array:
        x = with_x0_first(region._replace(box=None).decode(points), self.x0, first, region)
        if region.box is not None:  # The way back to the user's units might leave a point just inside.
            for side, limit in zip(region.sides, region.limits, strict=True):
                x = xp.where(region.per_variable(points == side[None]), limit[None], x)
        return x.astype(region.dtype)

    def decode(self, state: DescentsState, region: Region, points: Array) -> Array:
        return self.in_units(points, region, ~state.started)

    def learn(self, key: Array, state: Any, region: Region, memo: Any, feedback: Feedback) -> DescentsState:
        given = feedback.outcome.slopes
        slopes = state.descent.slopes if given is None else self._on_axes(given, self.trial(state), region)
        return self.told(key, state, region, feedback.fitness[0], slopes, feedback.target)

    def _on_axes(self, rows: Slopes, point: Array, region: Region) -> Slopes:
        """From the user's units and sign, for the variables that are free."""
        gradient, curvature, *rest = (None if part is None else part[0] for part in rows)
        if region.source is not None:
            places = region.free_places()
            gradient, curvature = (
                None if gradient is None else gradient[places],
                None if curvature is None else curvature[places][:, places],
            )
        units = region.stretch_at(point)
        curvature = None if curvature is None else units[:, None] * curvature * units[None]
        return Slopes(self.sign * units * gradient, curvature, *rest)

    def told(self, key: Array, state: Any, region: Region, value: Array, slopes: Slopes, target: Any) -> Any:
        state = state._replace(started=xp.ones((), bool), verdict=xp.int32(Stop.RUNNING))
        if (audit := state.audit) is None:
            return self._concluded(key, self._stepped(key, state, region, value, slopes, target), region)
        old, found = state.descent, Sounding(self.trial(state), value, slopes.gradient)

        def stepped() -> DescentsState:
            new = self._stepped(key, state, region, value, slopes, target)
            own, descends = new.descent, ~state.evolving & (old.value < xp.inf)
            watched = lazy.either(
                descends, audit.watched(Sounding(old.x, old.value, old.slopes.gradient), found), audit
            )
            first_end = own.ended & (state.findings.best.value == xp.inf) & (own.value < xp.inf)
            due = ~state.evolving & ~audit.wrong & (watched.is_suspicious | first_end)
            at = Sounding(own.x, own.value, own.slopes.gradient)
            return new._replace(
                audit=lazy.branch(due, lambda: watched.begun(key, at, region.sides), lambda: watched)
            )

        def audited() -> DescentsState:
            new = audit.told(key, found, region.sides)
            descent = old._replace(ended=old.ended | new.wrong, settled=old.settled & ~new.wrong)
            return state._replace(audit=new, descent=descent)

        state = lazy.branch(audit.turn > 0, audited, stepped)
        return lazy.branch(state.audit.turn > 0, lambda: state, lambda: self._concluded(key, state, region))

    def is_misled(self, state: DescentsState) -> Any:
        return np.False_ if state.audit is None else state.audit.wrong

    def _stepped(
        self, key: Array, state: Any, region: Region, value: Array, slopes: Slopes, target: Any
    ) -> Any:
        descent = lazy.branch(
            state.evolving,
            lambda: state.descent,
            lambda: state.descent.told(value, slopes, region.sides, target),
        )
        if self.squares:
            descent = descent._replace(ended=descent.ended | state.findings.leaves_no_hope(descent))
        # A descent will do the rest, if descents work.
        rough = state.findings.best.settled & ~self.is_misled(state)
        rough &= (
            ~state.findings.best.blind.any() if self.squares else state.findings.best.slopes.gradient.any()
        )
        evolution = lazy.when(
            state.evolving,
            lambda old: old.told(random.fold(key, 1), value, region, rough),
            state.evolution,
        )
        return state._replace(
            descent=descent, evolution=evolution, findings=state.findings.having_seen(slopes)
        )

    def _concluded(self, key: Array, state: DescentsState, region: Region) -> DescentsState:
        """What follows a descent or a run of CMA-ES, if one has ended."""
        evolved, misled = state.evolving & state.evolution.ended, self.is_misled(state)
        descended = ~state.evolving & state.descent.ended

        def after_descent() -> tuple[DescentsState, Array]:
            findings = state.findings.after(state.descent, self.squares)
            sure, tired = findings.is_sure(self.caution), findings.is_tired(self.caution) | misled
            over = (sure & ~misled) | (findings.evolved > self.caution.evolutions * ~misled)
            verdict = xp.where(findings.best.varied, Stop.FTOL, Stop.FLAT) * (over & (not self.endless))
            lost = (findings.best.value == xp.inf) & (findings.descents >= _MOST_FAILED_STARTS)
            x = another_start(random.fold(key, 2), findings.best, region)
            if self.squares:
                x = xp.where(findings.is_nudging, nudged(findings.best, findings.nudges, region), x)
            new = state._replace(
                descent=self._descent_at(x, region),
                findings=findings._replace(converged=findings.converged | (over & findings.best.varied)),
                verdict=xp.where(lost, Stop.ALL_FAILED, verdict).astype(xp.int32),
            )
            return new, tired & (findings.best.value < xp.inf)

        def begun(old: Evolution) -> Evolution:
            sigma = xp.where(new.findings.evolved % 2 == 0, 1.0, 0.1)
            return old.around(random.fold(key, 3), new.findings.best.x, sigma, region)

        new, tired = lazy.branch(descended, after_descent, lambda: (state, descended))
        evolves, leader = tired & (new.verdict == Stop.RUNNING), state.evolution.leader
        return new._replace(
            descent=lazy.branch(evolved, lambda: self._descent_at(leader, region), lambda: new.descent),
            findings=lazy.branch(evolves, new.findings.evolving, lambda: new.findings),
            evolution=lazy.when(evolves, begun, state.evolution),
            evolving=evolves | (state.evolving & ~evolved),
        )

    def optimum(self, state: DescentsState) -> Optimum:
        """With the descent under way, if that leads."""
        return state.findings.after(state.descent, self.squares).best

    def insists(self, state: DescentsState) -> bool:
        return True

    def persists(self, state: DescentsState) -> bool:
        return True

    def verdict(self, state: DescentsState) -> Array:
        return state.verdict

    def spread(self, state: DescentsState) -> Spread:
        own = state.descent
        leads = ~state.evolving & (own.value < state.findings.best.value)
        return Spread(own.x, xp.where(leads, abs(own.trial - own.x), 1))

    def metrics(self, state: DescentsState) -> dict[str, Array]:
        findings = state.findings
        metrics = {"sigma": self.spread(state).deviation.max(), "converged": findings.converged}
        metrics |= {"descents": findings.descents, "restarts": findings.evolved}
        return metrics | ({} if state.audit is None else {"wrong_jac": state.audit.wrong})
