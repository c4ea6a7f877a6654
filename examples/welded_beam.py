"""The cost of a welded cantilever against its deflection, under limits on stress and buckling (Deb, 2006)."""

from pathlib import Path

import numpy as np

import jaxes

LOAD, LENGTH = 6000.0, 14.0  # Pounds and inches.
DESIGN = {
    "weld": jaxes.Real(0.125, 5),
    "overlap": jaxes.Real(0.1, 10),
    "height": jaxes.Real(0.1, 10),
    "width": jaxes.Real(0.125, 5, step=0.125),  # Bars come in eighths of an inch.
}


def cost_and_deflection(x: dict[str, float]) -> tuple[float, float]:
    cost = 1.10471 * x["weld"] ** 2 * x["overlap"] + 0.04811 * x["height"] * x["width"] * (
        LENGTH + x["overlap"]
    )
    return cost, 2.1952 / (x["width"] * x["height"] ** 3)


def limits(x: dict[str, float]) -> list[float]:
    weld, overlap, height, width = x.values()
    area, arm = 2**0.5 * weld * overlap, np.hypot(overlap, weld + height) / 2
    direct = LOAD / area
    twist = direct * (LENGTH + overlap / 2) * arm / (overlap**2 / 12 + (weld + height) ** 2 / 4)
    shear = np.sqrt(direct**2 + twist**2 + overlap * direct * twist / arm)
    bending, buckling = (
        6 * LOAD * LENGTH / (width * height**2),
        64746 * (1 - 0.02823 * height) * height * width**3,
    )
    return [shear / 13_600 - 1, bending / 30_000 - 1, weld - width, 1 - buckling / LOAD]


def main(picture: Path = Path("welded-beam.png")) -> jaxes.Result:
    result = jaxes.minimize(cost_and_deflection, DESIGN, constraints=limits, objectives=2, max_evals=5000)
    for row in range(0, len(result.front.fun), 10):
        sizes = ", ".join(f"{name} {values[row]:.3f}" for name, values in result.front.x.items())
        print(f"${result.front.fun[row, 0]:5.2f}, {result.front.fun[row, 1]:.5f} in: {sizes}")
    ax = jaxes.analysis.plot_front(result)
    ax.set(xlabel="cost, $", ylabel="deflection, inches")
    ax.figure.savefig(picture)  # type: ignore[union-attr]
    return result


if __name__ == "__main__":
    main()
