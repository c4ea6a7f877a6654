"""The command line's options, and its handling of errors."""

import contextlib
import functools
import io
import pkgutil
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxes
from jaxes.cli import parsing

app = typer.Typer(
    help="Evolution strategies in JAX: one run, or thousands at once.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Objective = Annotated[
    str,
    Argument(
        help="A problem such as rosenbrock or ellipsoid:rotate=true, file.py:function, or for sweep bbob."
    ),
]
Dim = Annotated[int | None, Option(help="The number of variables.")]
Start = Annotated[str | None, Option("--x0", help="The start: one number, or one per variable with commas.")]
Sigma = Annotated[str | None, Option("--sigma0", help="The initial step size, in the form of --x0.")]
Lower = Annotated[str | None, Option(help="Lower bounds, in the form of --x0.")]
Upper = Annotated[str | None, Option(help="Upper bounds, in the form of --x0.")]
Strategies = Annotated[
    list[str] | None,
    Option("--strategy", "-s", help="Such as cmaes or es:popsize=40. Give several to compare."),
]
Budget = Annotated[
    str | None, Option(help="Evaluations per run; by default 10000 per variable, or 500 generations if more.")
]
MaxTime = Annotated[float | None, Option(help="Seconds of wall time, after which the best so far is given.")]
WarmStart = Annotated[Path | None, Option(help="A table of points and their values, such as from --trials.")]
Constraints = Annotated[int, Option(help="How many numbers follow the value; feasible if none is above 0.")]
Noise = Annotated[bool, Option("--noise", help="Find the point that is best on average.")]
Target = Annotated[float | None, Option(help="Stop a run once it finds a value this good.")]
Maximize = Annotated[bool, Option("--maximize", help="Look for the largest value.")]
Dtype = Annotated[str | None, Option(help="float64 or float32.")]
Progress = Annotated[bool | None, Option("--progress/--no-progress", help="By default, on a terminal.")]
Json = Annotated[Path | None, Option(help="Write what is printed as JSON.")]
Csv = Annotated[Path | None, Option(help="Write a line for each run.")]
Plot = Annotated[Path | None, Option(help="Write a convergence plot: .png, .svg or .pdf.")]
Save = Annotated[Path | None, Option(help="Save the result for jaxes.load; numbered for several strategies.")]
Checkpoint = Annotated[Path | None, Option(help="Save as it goes; the same command then resumes.")]
Saved = Annotated[list[Path], Argument(help="Files from --save or Result.save.")]
Measure = Annotated[
    str | None, Option(help="What counts: evals or time to the target, or fun, the best value.")
]
Params = Annotated[
    list[str] | None,
    Option(
        "--param", help="A variable: width=0.5:2, n=1:9:int, rate=1e-5:1:log, t=20:90:step=0.5 or mesh=a,b."
    ),
]
Limits = Annotated[
    list[str] | None,
    Option("--constraint", help="A limit on a named output, as in 'power <= 1e-3'. May be repeated."),
]
Watched = Annotated[
    Path, Argument(help="A result, a checkpoint, a saved optimiser or a campaign's spreadsheet.")
]
Spreadsheet = Annotated[Path, Argument(help="The campaign's spreadsheet, as CSV.")]
Objectives = Annotated[int, Option(help="How many values the objective gives; it finds their trade-offs.")]
Maximized = Annotated[
    list[str] | None, Option(help="Of several objectives, one to maximise: its name, or its number from 0.")
]
FrontFile = Annotated[Path | None, Option("--front", help="Of several objectives: write the front, as CSV.")]
Traceback = Annotated[bool, Option("--traceback", help="Show the whole traceback of an error.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxes {jaxes.__version__}")
        raise typer.Exit


def _command(module: str, name: str | None = None) -> Any:
    """A function here declares the options. The one of the same name in `module` gets them, as a dict."""

    def declare(options: Any) -> Any:
        @functools.wraps(options)
        def run(**given: Any) -> None:
            try:
                _dispatch(f"{module}.{options.__name__}", given)
            except BaseException as error:
                # Other ranks may be waiting for this one. An interruption reaches them all.
                if given.get("comm") is not None and (status := getattr(error, "exit_code", 1)) != 130:
                    from jaxes.batched.mpi import abort

                    if not isinstance(error, typer.Exit):
                        sys.excepthook(*sys.exc_info())
                    abort(given["comm"], status)
                raise

        return app.command(name)(run)

    return declare


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@_command("commands")
def sweep(
    objective: Objective,
    dim: Dim = None,
    x0: Start = None,
    sigma0: Sigma = None,
    lower: Lower = None,
    upper: Upper = None,
    strategy: Strategies = None,
    seeds: Annotated[
        str, Option(help="A count, a list such as 3,5,8, or a range such as 100:200. 100, but 1 for a suite.")
    ] = parsing.USUAL_SEEDS,
    functions: Annotated[
        str | None, Option(help="Of the suite bbob, as in 1-5,8; by default all 24.")
    ] = None,
    instances: Annotated[str | None, Option(help="Of the suite bbob; by default 1-15.")] = None,
    coco: Annotated[Path | None, Option(help="For a suite: a folder to write cocopp's files into.")] = None,
    grid: Annotated[
        list[str] | None, Option(help="Values to try, as in popsize=10,20. May be repeated.")
    ] = None,
    workers: Annotated[int | None, Option("--simulate-workers", help="Run on a simulated cluster.")] = None,
    durations: Annotated[str | None, Option(help="Its evaluation times, as in log-normal:scale=60.")] = None,
    devices: Annotated[str | None, Option(help="Local devices to spread over: a count, or all.")] = None,
    mpi: Annotated[bool, Option("--mpi", help="Spread over the ranks of mpiexec or srun.")] = False,
    distributed: Annotated[
        bool, Option("--distributed", help="Spread over the devices of all hosts, by jax.distributed.")
    ] = False,
    split: Annotated[bool, Option("--split", help="Spread each run over the devices or ranks.")] = False,
    max_evals: Budget = None,
    max_time: MaxTime = None,
    warm_start: WarmStart = None,
    constraints: Constraints = 0,
    noise: Noise = False,
    target: Target = None,
    maximize: Maximize = False,
    objectives: Objectives = 1,
    maximized: Maximized = None,
    front: FrontFile = None,
    dtype: Dtype = None,
    progress: Progress = None,
    json: Json = None,
    csv: Csv = None,
    plot: Plot = None,
    save: Save = None,
    checkpoint: Checkpoint = None,
    traceback: Traceback = False,
) -> None:
    """Run many seeds at once, and print their statistics. A function must be written with jax.numpy."""


@_command("commands")
def minimize(
    objective: Objective = "",
    command: Annotated[
        str | None, Option(help="A program in place of the objective, as in 'solver --width {width}'.")
    ] = None,
    param: Params = None,
    template: Annotated[
        list[Path] | None, Option(help="An input file of --command, with {name} in it. May be repeated.")
    ] = None,
    folder: Annotated[
        Path | None,
        Option(help="With --template: where each evaluation gets its folder; by default, evaluations."),
    ] = None,
    value: Annotated[
        list[str] | None,
        Option(help="Of --command: the value's name, as in 'gain = 4.2e1'. Several make a front."),
    ] = None,
    constraint: Limits = None,
    read: Annotated[
        str | None, Option(help="With --template: the file in which the program writes its named outputs.")
    ] = None,
    workers: Annotated[int | None, Option(help="How many evaluations run at once.")] = None,
    timeout: Annotated[float | None, Option(help="The seconds that one evaluation may take.")] = None,
    dim: Dim = None,
    x0: Start = None,
    sigma0: Sigma = None,
    lower: Lower = None,
    upper: Upper = None,
    strategy: Strategies = None,
    seed: Annotated[int, Option(help="Decides all random draws.")] = 0,
    jit: Annotated[
        bool | None, Option("--jit/--no-jit", help="Compile a function written with jax.numpy.")
    ] = None,
    max_evals: Budget = None,
    max_time: MaxTime = None,
    warm_start: WarmStart = None,
    constraints: Constraints = 0,
    noise: Noise = False,
    target: Target = None,
    maximize: Maximize = False,
    objectives: Objectives = 1,
    maximized: Maximized = None,
    front: FrontFile = None,
    dtype: Dtype = None,
    progress: Progress = None,
    json: Json = None,
    csv: Csv = None,
    plot: Plot = None,
    save: Save = None,
    checkpoint: Checkpoint = None,
    trials: Annotated[Path | None, Option(help="Write a line for each evaluation, as CSV.")] = None,
    traceback: Traceback = False,
) -> None:
    """Run once, and print the best point. Any Python function or program will do."""


@_command("saved")
def plot(
    results: Saved,
    output: Annotated[Path, Option("--output", "-o", help="The picture to write: .png, .svg or .pdf.")],
    kind: Annotated[
        str, Option(help="convergence, ecdf (runtime distributions) or heatmap (of a grid).")
    ] = "convergence",
    optimum: Annotated[
        float | None, Option(help="For convergence: plot the distance from this value.")
    ] = None,
    targets: Annotated[str | None, Option(help="For ecdf: values to reach, as in 1,1e-4,1e-8.")] = None,
    measure: Measure = None,
    traceback: Traceback = False,
) -> None:
    """Draw saved results."""


@_command("saved")
def compare(
    results: Saved,
    measure: Measure = None,
    confidence: Annotated[float, Option(help="Of the intervals and the tests.")] = 0.95,
    json: Json = None,
    traceback: Traceback = False,
) -> None:
    """Summarise saved results, and test which of them differ."""


@_command("watching.machine")
def check() -> None:
    """See whether jaxes works on this machine, within a minute."""


@_command("watching.status")
def status(file: Watched, traceback: Traceback = False) -> None:
    """Show how a run is going, also while it goes."""


@_command("watching.report")
def report(
    file: Watched,
    output: Annotated[Path, Option("--output", "-o", help="The page to write.")] = Path("report.html"),
    traceback: Traceback = False,
) -> None:
    """Write a web page on a run, which needs no network."""


@_command("laboratory.commands")
def ask(
    file: Spreadsheet,
    count: Annotated[int, Option("--count", "-n", help="How many experiments to add.")] = 1,
    param: Params = None,
    value: Annotated[str | None, Option(help="The heading of the results; by default, result.")] = None,
    constraint: Limits = None,
    x0: Annotated[str | None, Option("--x0", help="A first guess: a value for each variable.")] = None,
    max_evals: Annotated[str | None, Option(help="The experiments in all. It may be raised later.")] = None,
    maximize: Maximize = False,
    noise: Noise = False,
    target: Target = None,
    seed: Annotated[int | None, Option(help="Decides all random draws.")] = None,
    traceback: Traceback = False,
) -> None:
    """Add experiments to a spreadsheet. The first call describes the campaign, and later ones need not."""


@_command("laboratory.commands")
def tell(file: Spreadsheet, traceback: Traceback = False) -> None:
    """Read the results that were typed into a campaign's spreadsheet."""


@_command("commands", "list")
def list_names() -> None:
    """List the strategies and the built-in problems."""


def _complain(message: str) -> None:
    with contextlib.suppress(OSError):  # The terminal may be gone.
        print("error:", " ".join(message.split()), file=sys.stderr)


def _dispatch(command: str, given: dict[str, Any]) -> None:
    try:
        pkgutil.resolve_name(f"jaxes.cli.{command}")(given)
    except (BrokenPipeError, typer.Exit):
        raise
    except KeyboardInterrupt:
        _complain("interrupted" + "; the same command resumes" * bool(given.get("checkpoint")) + ".")
        raise typer.Exit(130) from None
    except Exception as error:
        from jaxes.cli import objectives
        from jaxes.stepwise.evaluations import EvaluationError

        if isinstance(error, EvaluationError):
            print("error:", error, file=sys.stderr)
            raise typer.Exit(1) from None
        located = objectives.blame(error, given.get("objective", ""))
        if given.get("traceback") or not (
            located or isinstance(error, ValueError | TypeError | OSError | ImportError)
        ):
            raise
        _complain(located or str(error))
        raise typer.Exit(1 if located else 2) from None


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has μ and λ.
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        sys.exit(app(arguments or ["--help"], prog_name="jaxes", standalone_mode=False))
    except typer.TyperException as error:
        _complain(error.format_message())
        sys.exit(2)
