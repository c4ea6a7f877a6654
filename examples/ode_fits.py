"""Fit a model of drug uptake, solved by diffrax, to the blood samples of many patients."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxes

HOURS = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12])


def concentrations(rates: Any, dose: Any) -> jax.Array:
    def change(hour: Any, amounts: Any, _: Any) -> jax.Array:
        absorbed = rates["absorption"] * amounts[0]
        return jnp.stack([-absorbed, absorbed - rates["clearance"] * amounts[1] / (1 + amounts[1])])

    start, at = jnp.stack([dose, 0 * dose]), diffrax.SaveAt(ts=HOURS)
    return diffrax.diffeqsolve(diffrax.ODETerm(change), diffrax.Tsit5(), 0, 12, 0.25, start, saveat=at).ys[
        :, 1
    ]


def misfit(rates: Any, patient: Any) -> jax.Array:
    return jnp.sum((concentrations(rates, patient["dose"]) - patient["samples"]) ** 2)


def main(count: int = 200) -> float:
    generator = np.random.default_rng(0)
    truth = {"absorption": generator.uniform(0.5, 2, count), "clearance": generator.uniform(0.3, 1, count)}
    doses = generator.uniform(3, 6, count)
    samples = np.asarray(jax.vmap(concentrations)(truth, doses)) + generator.normal(
        0, 0.02, (count, len(HOURS))
    )

    fits = jaxes.sweep(
        misfit,
        {"absorption": 1.0, "clearance": 0.5},
        lower=0,
        upper=5,
        data={"dose": doses, "samples": samples},
    ).best()
    error = float(np.max(np.abs(fits.x["clearance"] / truth["clearance"] - 1)))
    print(f"{fits}\nThe largest error in a clearance is {error:.1%}.")
    return error


if __name__ == "__main__":
    main()
