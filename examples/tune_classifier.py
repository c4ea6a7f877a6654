"""Tune a support vector classifier on worker processes, with real, integer and unordered variables."""

import warnings
from typing import Any

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import jaxes

SPACE = {
    "components": jaxes.Integer(2, 40),
    "kernel": jaxes.Choice(["rbf", "poly", "sigmoid"]),
    "C": jaxes.Real(1e-3, 1e3, log=True),
    "gamma": jaxes.Real(1e-6, 1.0, log=True),
}
DIGITS = tuple(part[:450] for part in load_digits(return_X_y=True))


def error_rate(settings: dict[str, Any], images: Any, labels: Any) -> float:
    # Without a limit, a few settings would take hours.
    classifier = SVC(kernel=settings["kernel"], C=settings["C"], gamma=settings["gamma"], max_iter=10**5)
    model = make_pipeline(PCA(settings["components"], svd_solver="full"), classifier)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return float(1 - cross_val_score(model, images, labels, cv=3).mean())


def main(max_evals: int = 60) -> float:
    result = jaxes.minimize(error_rate, SPACE, args=DIGITS, max_evals=max_evals, workers=2)
    print(f"{result.fun:.1%} of the digits are misread with {result.x}.")
    return float(result.fun)


if __name__ == "__main__":
    main()
