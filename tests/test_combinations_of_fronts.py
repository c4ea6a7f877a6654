"""The drawn cases of `test_combinations.py`, with a second objective."""

import dataclasses

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from test_combinations import BUDGET, COMPILED, Case, Problem, numbers, run, stopped_and_resumed


def drawn(number):
    case = Case.drawn(number)
    refused = {"noise": False, "target": False, "stopping": None, "gives": None}
    return dataclasses.replace(case, **refused, strategy="nsga2" if case.strategy and case.options else None)


class TwoObjectives(Problem):
    """The second is minimised also where the first is maximised."""

    def values(self, x, xp=np):
        return xp.stack([self.value(x, xp), (x["a"] - 2.1) ** 2 + (x["b"] - 0.9) ** 2 + x["c"] / 7], axis=-1)

    def returned(self, x, noise=0):
        returned = super().returned(x)
        leaves, structure = jax.tree.flatten(returned)
        return structure.unflatten(
            [self.values(x, jnp if isinstance(x["a"], jax.Array) else np), *leaves[1:]]
        )

    def arguments(self):
        arguments = super().arguments() | {"objectives": 2, "maximize": [self.case.maximize, False]}
        return arguments | {
            "warm_start": (self.known(), list(map(self.values, self.known()))) if self.known() else None
        }

    def known(self):
        """A pair has no room for the values of constraints, nor for `aux`."""
        return [] if self.case.constraints == "count" or self.case.has_aux else super().known()


def check_front(problem, result):
    there, signs = ~np.isnan(result.front.fun[:, 0]), np.array([[problem.sign, 1]])
    fun, x = (
        result.front.fun[there],
        {name: np.asarray(own)[there].astype(float) for name, own in result.front.x.items()},
    )
    assert result.nfev <= BUDGET
    assert result.success == there.any()
    assert np.all(problem.admits(x))
    assert not problem.case.constraints or (problem.limit(x) <= 0).all()
    np.testing.assert_allclose(fun, problem.values(x), rtol=1e-12)
    assert len(fun) < 2 or moocore.is_nondominated(fun * signs).all()
    assert not there.any() or result.fun == pytest.approx(fun[0, 0], rel=1e-12)
    seen = [*problem.known(), *(dict(zip("abc", call, strict=True)) for call in problem.calls)]
    for own in seen:  # The front has room for all, so it covers each feasible point.
        if not problem.case.constraints or problem.limit(own) <= 0:
            assert (fun * signs <= problem.values(own)[None] * signs + 1e-12).all(axis=1).any()
    return fun


@pytest.mark.parametrize("number", numbers(quick=10, count=60))
def test_a_drawn_combination_gives_the_front_of_all_that_it_evaluated(number, tmp_path, monkeypatch):
    problem = TwoObjectives(case := drawn(number))
    print(case)
    whole = check_front(problem, result := run(problem))
    assert case.driver in COMPILED or len(problem.calls) == result.nfev
    if case.stop:
        resumed, problem.calls = stopped_and_resumed(case, tmp_path / "run", monkeypatch, TwoObjectives)
        again = check_front(problem, resumed)
        if case.driver != "workers":
            np.testing.assert_allclose(again, whole, rtol=1e-9)
