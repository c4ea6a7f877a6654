"""What each kind of problem costs a sweep per evaluation, on 10-D Rosenbrock, compilation excluded."""

import argparse
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from contenders import rosenbrock
from measuring import print_machine, print_row, timed

import jaxes

SIDE = np.full(5, 5.0)
REALS = jaxes.Real(-SIDE, SIDE)
CASES: dict[str, dict[str, Any]] = {
    "Plain, in a box": {"x0": [REALS, REALS]},
    "Five log scales": {"x0": [REALS, jaxes.Real(SIDE / 500, SIDE, log=True)]},
    "Five integers": {"x0": [REALS, jaxes.Integer(-SIDE, SIDE)]},
    "Five choices": {"x0": [REALS, *[jaxes.Choice([-1.0, 0.0, 1.0, 2.0])] * 5]},
    "Three constraints": {"x0": [REALS, REALS], "constraints": lambda x: x[0][:3] - 0.5},
    "`noise=True`": {"x0": [REALS, REALS], "noise": True},
}


def objective(x: Any) -> Any:
    return rosenbrock(jnp.hstack(x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1024)
    given, plain = parser.parse_args(), None
    print_machine()
    print_row(["", "ns per evaluation", "relative"], header=True)
    for name, case in CASES.items():
        time, runs = timed(
            functools.partial(
                jaxes.sweep, objective, seeds=given.seeds, max_evals=2000, progress=False, **case
            )
        )
        each = time / runs.nfev.sum() * 1e9
        plain = plain or each
        print_row([name, f"{each:.0f}", f"{each / plain:.2f}"])


if __name__ == "__main__":
    main()
