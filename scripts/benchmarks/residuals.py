"""The fits of `curves.py` with `residuals=True`, beside SciPy's `least_squares` and beside the sum alone.

A fit is right once its sum of squares is within 1e-4 of that which `least_squares` reaches from the truth.
Every call of the function counts, also those for differences.
"""

import argparse
import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from curves import Fit, fits
from measuring import print_machine, print_row
from scipy.optimize import least_squares

import jaxes

# Its tolerance on the gradient is absolute, and its steps are never below 1e-8; either would end a fit in
# small units at once.
TUNED = {"x_scale": "jac", "gtol": None, "diff_step": 1e-8}
CONTENDERS: dict[str, Callable[[Any, np.ndarray, int], Any]] = {
    "`least_squares`, scaled by hand": lambda function, x0, _: least_squares(function, x0, **TUNED),
    "`least_squares`, MINPACK": lambda function, x0, _: least_squares(
        function, x0, method="lm", diff_step=1e-8
    ),
    "jaxes, residuals": lambda function, x0, seed: jaxes.minimize(function, x0, residuals=True, seed=seed),
    "jaxes, their sum": lambda function, x0, seed: jaxes.minimize(
        lambda x: np.sum(function(x) ** 2), x0, seed=seed
    ),
}


def evaluations(contender: Any, fit: Fit, seed: int) -> tuple[float, int]:
    """Until the answer, or NaN; and in all."""
    values = []

    def counted(x: np.ndarray) -> np.ndarray:
        values.append(np.sum((residuals := fit.residuals(x)) ** 2))
        return residuals

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):  # SciPy refuses NaN.
        contender(counted, fit.x0, seed)
    right = np.array(values) <= fit.least * (1 + 1e-4)
    return 1.0 + right.argmax() if right.any() else np.nan, len(values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=5, help="fits of each of the fourteen models")
    parser.add_argument("--seed", type=int, default=300)
    parser.add_argument("--factors", type=float, nargs="+", default=[3, 10], help="by which starts are off")
    parser.add_argument("--only", type=int, default=len(CONTENDERS), help="how many of the contenders")
    given = parser.parse_args()
    print_machine("scipy")
    print_row(["starts off by", "", "right", "to the answer", "relative", "in all", "missed"], header=True)
    for factor in given.factors:
        problems, first = fits(given.each, given.seed, factor), None
        for name, contender in list(CONTENDERS.items())[: given.only]:
            needed, spent = np.transpose(
                [evaluations(contender, fit, seed) for seed, fit in enumerate(problems)]
            )
            first = needed if first is None else first
            missed = dict.fromkeys(
                fit.name for fit, own in zip(problems, needed, strict=True) if np.isnan(own)
            )
            counts = (
                f"{np.nanmedian(needed):.0f}",
                f"{np.nanmedian(needed / first):.2f}",
                f"{np.median(spent):.0f}",
            )
            print_row(
                [
                    f"{factor:g}×",
                    name,
                    f"{np.isfinite(needed).sum()} of {len(problems)}",
                    *counts,
                    ", ".join(missed),
                ]
            )


if __name__ == "__main__":
    main()
