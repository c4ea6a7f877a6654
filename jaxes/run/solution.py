"""A run from its beginning to its result with no help from the host, and what its derivative is."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxes.core import reasons
from jaxes.core.answers.errors import FitErrors
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm
from jaxes.numerics.covariance import of_residuals
from jaxes.objectives.tracing import Traced
from jaxes.run import loop, step
from jaxes.run.job import Job
from jaxes.run.summary import concluded
from jaxes.support.pytree import Pytree, static


class PaddedFront(NamedTuple):
    x: Any
    fun: Array


class Solution(NamedTuple):
    """What `solve` returns. The fields mean what those of a `Result` do."""

    x: Any
    fun: Array
    mean: Any
    nfev: Array
    success: Array
    stop: Array  # The number of the reason.
    failures: Array
    evals_to_target: Array
    violation: Array
    fun_error: Array
    aux: Any
    njev: Array
    x_error: Any = None
    covariance: Any = None
    front: Any = None

    @property
    def message(self) -> Any:
        """`stop` and `success` in words. It needs their values, so read it outside `jit`."""
        success = np.asarray(self.success) & (self.front is None)
        return reasons.messages(reasons.NAMES[np.asarray(self.stop)], success, self.violation)


def _flat_solution(
    objective: Traced, job: Job, algorithm: Algorithm, seed: Array, has_target: bool
) -> Solution:
    run, valid = step.begin(job, algorithm, seed), job.region.is_valid
    run = run._replace(
        summary=run.summary._replace(stop=jnp.where(valid, run.summary.stop, Stop.INVALID).astype(jnp.int32))
    )
    run = loop.to_the_end(job, objective, algorithm, run)

    summary, answer, unknown = run.summary, run.summary.answer, jnp.full_like(job.sign, jnp.nan)
    violation, value = answer.shortfall or (jnp.zeros_like(unknown), answer.best)
    value = jnp.where(jnp.isfinite(value), job.sign * value, unknown)
    violation = jnp.where(jnp.isnan(value) & jnp.isinf(violation), unknown, violation)
    last = dict(zip(sorted(algorithm.metrics(run.search)), summary.history.values[-1, 1:], strict=False))
    counts = summary.nfev, summary.failures, summary.evals_to_target
    stop, success, hit = concluded(job, *counts, summary.stop, last, violation, has_target)

    def if_known(known: Array, leaf: Array) -> Array:
        return jnp.where(
            known, leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros_like(leaf)
        )

    mean = jnp.full_like(answer.x, jnp.nan) if isinstance(summary.mean, tuple) else summary.mean
    error = unknown if isinstance(answer.error, tuple) else answer.error
    aux = jax.tree.map(functools.partial(if_known, answer.evaluated), answer.aux)
    x, mean = if_known(valid, answer.x), if_known(valid, mean)
    front = summary.front and PaddedFront(*summary.front.in_order(job.signs))
    success = success if front is None else jnp.isfinite(front.fun[0, 0]) & (stop == Stop.MAX_EVALS)
    njev = summary.nfev * (job.blank.slopes is not None)
    return Solution(
        x,
        value,
        mean,
        summary.nfev,
        success,
        stop,
        summary.failures,
        hit,
        violation,
        error,
        aux,
        njev,
        front=front,
    )


class _Circumstances(Pytree):
    moved: bool = static()  # Whether anything but the objective is perturbed.
    plain: bool = static()  # Whether `fun` is the objective's value at an x that is bound by a box alone.


# The derivative stays outside `jit`, since objectives that differ only in theirs share compiled code.
_compiled = jax.jit(_flat_solution, static_argnums=4)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def _differentiable(objective: Any, job: Any, algorithm: Any, seed: Any, has_target: bool) -> Any:
    return _compiled(objective, job, algorithm, seed, has_target)


def _forward(objective: Any, job: Any, algorithm: Any, seed: Any, has_target: bool) -> tuple[Solution, Any]:
    """Each leaf comes with whether it is perturbed."""
    moved = any(leaf.perturbed for leaf in jax.tree.leaves((job, algorithm)))
    objective, job, algorithm, seed = jax.tree.map(lambda leaf: leaf.value, (objective, job, algorithm, seed))
    solution = _differentiable(objective, job, algorithm, seed, has_target)  # So a second derivative raises.
    plain = job.blank.constraints is None and not objective.takes_key
    return solution, (objective, solution.x, _Circumstances(moved=moved, plain=plain))


def _backward(has_target: bool, kept: Any, change: Solution) -> tuple[Any, ...]:
    """At an optimum, the way in which x moves adds nothing to that of the value (the envelope theorem)."""
    objective, x, own = kept
    used = [
        name
        for name, part in change._asdict().items()
        if any(
            not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
            for leaf in jax.tree.leaves(part)
        )
    ]
    if not used:
        return (None,) * 4
    if used != ["fun"] or own.moved or not own.plain:
        cause = (
            "by the start, step size, bounds, target or options" if own.moved else "with constraints or a key"
        )
        cause = cause if used == ["fun"] else f"of {next(name for name in used if name != 'fun')}"
        raise TypeError(
            f"solve has no derivative {cause}. Only fun has one, by args and by what the objective closes "
            "over; put jax.lax.stop_gradient around anything else."
        )
    value, pull_back = jax.vjp(lambda traced: traced.outcome_at(x).value, objective)
    return pull_back(change.fun.astype(value.dtype))[0], None, None, None


_differentiable.defvjp(_forward, _backward, symbolic_zeros=True)


def solved(
    objective: Any, job: Job, algorithm: Algorithm, seed: Array, has_target: bool, fit: Any
) -> Solution:
    """For a fit, `fit` has what gives the covariance, and which variables are real and discrete."""
    flat: Solution = _differentiable(objective, job, algorithm, seed, has_target)
    if fit is not None:
        traced, x, limits = jax.lax.stop_gradient((fit[0], flat.x, job.region.limits))
        x_error, covariance, _ = FitErrors.of(_covariance(traced, x, fit[1][0]), x, limits, fit[1][1])
        flat = flat._replace(
            x_error=dataclasses.replace(job.layout, kinds=()).unflatten(x_error), covariance=covariance
        )
    if flat.front is not None:
        flat = flat._replace(front=flat.front._replace(x=job.layout.unflatten(flat.front.x)))
    return flat._replace(x=job.layout.unflatten(flat.x), mean=job.layout.unflatten(flat.mean))


@jax.jit
def _covariance(traced: Traced, x: Array, searched: Array) -> Array:
    outcome = traced.outcome_at(x)
    return of_residuals(outcome.residuals, outcome.slopes, searched, traced.error_of_jacobian(x.dtype))
