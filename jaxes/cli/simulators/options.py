"""`--command` and the options that go with it, as the objective and the arguments of `minimize`."""

from pathlib import Path
from typing import Any

from jaxes.cli import limits, parsing, warm_start
from jaxes.cli.parameters import as_arguments
from jaxes.cli.simulator import Simulator, Wanted
from jaxes.cli.simulators.folders import Folders
from jaxes.planning.warm_forms import GivenPoints
from jaxes.support import checks

# Each option, and the one without which it means nothing.
_NEEDS = (
    ("template", "command"),
    ("value", "command"),
    ("constraint", "value"),
    ("folder", "template"),
    ("read", "template"),
    ("read", "value"),
)


def check_program_options(given: dict[str, Any]) -> None:
    for option, needed in _NEEDS:
        if given.get(option) and not given[needed]:
            raise ValueError(f"--{option} goes with --{needed}; give that too.")


def _wanted(given: dict[str, Any]) -> Wanted | None:
    if not given["value"]:
        return None
    if given["constraints"]:
        raise ValueError(
            "with --value, constraints have names too; give each as in --constraint 'power <= 1e-3'."
        )
    if given["read"] and Path(given["read"]).is_absolute():
        raise ValueError("--read names a file in each evaluation's folder; give it no absolute path.")
    return Wanted(
        [name.strip() for name in given["value"]],
        limits.read_limits(given["constraint"] or []),
        given["read"],
    )


def read_program(given: dict[str, Any]) -> tuple[Any, dict[str, Any], str]:
    if given["objective"]:
        raise ValueError(
            f"give --command or the objective {given['objective']!r}, not both; quote the command."
        )
    for option in ("dim", "lower", "upper", "jit"):
        if given[option] is not None:
            raise ValueError(f"--{option} does not go with --command, whose variables --param defines.")
    bounds = parsing.parameters(given["param"] or [])
    if not bounds:
        raise ValueError("--command needs variables; give each as in --param width=0.5:2.")
    timeout = None if given["timeout"] is None else checks.positive("--timeout", given["timeout"])
    arguments = as_arguments(bounds, given["x0"], given["sigma0"])
    wanted, folders = _wanted(given), None
    if given["template"]:
        folders = Folders(given["template"], list(bounds), given["folder"] or Path("evaluations"))
    if wanted:
        given["constraints"], arguments["has_aux"] = limits.count_of(wanted.limits), True
    if path := given["warm_start"]:
        options = {name: own["options"] for name, own in bounds.items() if "options" in own}
        points, values, violations = warm_start.fitting(
            warm_start.read(path, list(bounds), options, given["constraints"], None, given["objectives"]),
            len(bounds),
            path,
        )
        typed = [
            {
                name: options[name][int(number)] if name in options else number
                for name, number in zip(bounds, point, strict=True)
            }
            for point in points
        ]
        arguments["warm_start"] = GivenPoints(typed, values, violations)
    return (
        Simulator(
            given["command"],
            list(bounds),
            timeout,
            given["constraints"],
            folders,
            wanted,
            given["objectives"],
        ),
        arguments,
        given["command"],
    )
