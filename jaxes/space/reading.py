"""Reading a search space from the user's arguments: the starts, each variable's scale, and the bounds.

The space scales but does not shift, so an optimum at zero keeps its full relative precision.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxes.numerics.arrays import is_traced, mixed
from jaxes.numerics.ticks import Ticks
from jaxes.space import bounds, default_steps
from jaxes.space import warm_start as warm
from jaxes.space.kinds import Declared
from jaxes.space.layout import Layout
from jaxes.space.region import TOLERANCE, KnownPoints, Region
from jaxes.support import checks
from jaxes.support.trees import is_scalar

# A first step beyond this comes from bounds that may stand for "none".
_VAST = 1e4
# Bounds this far out on both sides do. A search among them would lose every digit of a value near 1.
_ENDLESS = 1e12
# The bounds, starts and steps of a coordinate without effect. Strategies need at least one to move.
_IDLE = (-np.inf, np.inf, 0.0, 0.0, 1.0, 1.0, TOLERANCE)


class Checks(NamedTuple):
    """What is known to be wrong raises. What is traced cannot, and is collected."""

    layout: Layout
    faults: list[Any]

    def refuse(self, wrong: Any, describe: Callable[[str, int], str]) -> None:
        if is_traced(wrong):
            self.faults.append(wrong.any())
        elif wrong.any():
            index = int(np.argmax(wrong))
            raise ValueError(describe(self.layout.label(index), index))

    def marked(self, limits: Any) -> Any:
        """As `Region.is_valid` reads them."""
        if not self.faults:
            return limits
        return tuple(jnp.where(jnp.stack(self.faults).any(), np.nan, side) for side in limits)


class Ranked(NamedTuple):
    """A warm start that has been checked already."""

    like: Any
    known: KnownPoints | None


def read_limits(
    x0: Any, like: Any, sigma0: Any, lower: Any, upper: Any, start_range: Any
) -> tuple[Checks, Any, Any, Declared | None]:
    """The layout and the flat bounds. `like` is a point of a warm start, if there is one."""
    layout = _find_layout(like if x0 is None else x0, sigma0, lower, upper, start_range)
    lower, upper = read_bounds(check := Checks(layout, []), lower, upper)
    if (declared := Declared.of(layout, x0)) is not None:
        lower, upper = declared.bounds(lower, upper)
        check.refuse(
            lower > upper,
            lambda at, i: f"lower and upper leave x{at} no value within its own range; widen them.",
        )
    return check, lower, upper, declared


# NumPy's error settings are the user's, and must not trip what handles infinities on purpose.
@np.errstate(all="ignore")
def read_space(
    x0: Any,
    sigma0: Any,
    lower: Any,
    upper: Any,
    start_range: Any,
    warm_start: Any,
    dtype: Any,
    format_1: bool,
) -> tuple[Region, Layout]:
    """With `format_1`, the defaults are those of runs stored in that format."""
    dtype = checks.float_dtype(jnp.result_type(float) if dtype is None else dtype)
    if isinstance(warm_start, Ranked):
        like, known = warm_start
        check, lower, upper, declared = read_limits(x0, like, sigma0, lower, upper, start_range)
    else:
        if warm_start is not None:
            warm.require_known(warm_start, x0, sigma0, lower, upper)
        points, values = warm.read_pair(([], []) if warm_start is None else warm_start)
        check, lower, upper, declared = read_limits(
            x0, next(iter(points), None), sigma0, lower, upper, start_range
        )
        known = warm.best_first(check.layout, points, values, lower, upper, declared)
    layout = check.layout
    if warm_start is not None and known is None and x0 is None and start_range is None:
        check.refuse(
            np.isinf(upper - lower),
            lambda *_: "warm_start has no point with a finite value, so there is nowhere to start; give x0.",
        )
    start = layout.flatten("x0", x0) if x0 is not None else known.x[0] if known else None
    steps = None if sigma0 is None else layout.flatten("sigma0", sigma0)
    if is_traced((start, steps, lower, upper)) and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError("traced values in float64 need 64-bit JAX; work inside `with jax.enable_x64():`.")
    if declared is not None:
        return _declared_region(check, declared, start, steps, lower, upper, dtype, known), layout
    return region_around(check, start, steps, lower, upper, dtype, start_range, known, format_1), layout


@np.errstate(all="ignore")
def region_around(
    check: Checks,
    x0: Any,
    sigma0: Any,
    lower: Any,
    upper: Any,
    dtype: np.dtype,
    start_range: Any = None,
    known: Any = None,
    format_1: bool = False,
) -> Region:
    """`x0`, `sigma0` and the bounds are flat."""
    box_ends = lower, upper
    if x0 is None and sigma0 is None and not format_1:
        endless, side = mixed.minimum(-lower, upper) >= _ENDLESS, np.inf if start_range else 2.0
        endless &= mixed.isfinite(lower) & mixed.isfinite(upper)
        box_ends = mixed.where(endless, -side, lower), mixed.where(endless, side, upper)
    low, high = _read_start(check, x0, *box_ends, start_range, dtype)
    if sigma0 is not None:
        scale = reach = _checked_sigma0(check, sigma0, lower < upper)
    else:
        start = None if x0 is None else low
        scale, reach = _default_steps(check, start, *box_ends, start_range, dtype, format_1)
    scale = _usable(check, scale, lower, upper, mixed.maximum(mixed.abs(low), mixed.abs(high)), dtype)
    if sigma0 is None and known:
        scale = warm.scale(known, scale, upper / 4 - lower / 4, dtype)
    # With only a huge box to go by, the steps must shrink as if they had begun at 1.
    vast = (scale > _VAST) & (x0 is None and sigma0 is None and not format_1)
    resolution = mixed.where(vast, TOLERANCE / scale, TOLERANCE)
    reach = mixed.clip(reach / scale, 1, np.finfo(dtype).max ** 0.4)

    free = _free(check.layout, lower, upper)
    source = None if free.all() else mixed.maximum(np.cumsum(free) - 1, 0).astype(np.int32)
    limits = check.marked(bounds.representable(lower, upper, dtype))
    columns = [lower, upper, low, high, scale, reach, resolution]
    if is_traced((lower, upper)):
        columns = [mixed.where(lower < upper, *pair) for pair in zip(columns, _IDLE, strict=True)]
    columns = [column[free] for column in columns] if free.any() else list(np.array(_IDLE)[:, None])

    scale = columns[4]
    lower, upper, low, high = ((column / scale).astype(dtype) for column in columns[:4])
    box = bounds.Box.around(low / 2 + high / 2, lower, upper)
    if x0 is not None:
        low = high = box.unfold(low)
    sides = columns[:2] if is_traced(scale) else [lower, upper]
    bounded = is_traced(sides) or np.isfinite(sides).any()
    if known:
        folded = known.x[:, free] / scale if free.any() else np.zeros((len(known.x), 1))
        known = KnownPoints(mixed.clip(known.x.astype(dtype), *limits), known.fitness, folded.astype(dtype))
    scale, reach, resolution = (column.astype(dtype) for column in columns[4:])
    return Region(low, high, box if bounded else None, scale, reach, resolution, limits, source, known)


def _free(layout: Layout, lower: Any, upper: Any) -> np.ndarray:
    """The variables that get a search coordinate. Traced bounds cannot decide a shape."""
    if is_traced((lower, upper)):
        return ~np.isin(np.arange(layout.size), list(layout.categorical()))
    return lower < upper


def _declared_region(
    check: Checks, declared: Declared, x0: Any, sigma0: Any, lower: Any, upper: Any, dtype: Any, known: Any
) -> Region:
    """The region of the axes on which the variables are searched, with the way back from those."""
    random = declared.unstarted & (known is None)
    x0 = mixed.where(declared.unstarted, lower if known is None else known.x[0], x0)
    check.refuse(declared.log & (lower <= 0), lambda at, i: f"the log scale of x{at} reaches zero.")
    x0 = _read_start(check, x0, lower, upper, None, dtype)[0]
    largest = abs(mixed.nan_to_num(mixed.stack([lower, upper]), posinf=0, neginf=0)).max(axis=0)
    check.refuse(
        declared.integer & (largest * np.finfo(dtype).eps > 2 * declared.unit),
        lambda at, i: f"the whole numbers of x{at} are too large for {dtype}; use dtype='float64'.",
    )
    low, high = declared.ends_on_axis(lower, upper)
    start = mixed.clip(mixed.where(random, low / 2 + high / 2, declared.on_axis(x0)), low, high)
    if sigma0 is not None:
        _checked_sigma0(check, sigma0, lower < upper)
    steps = declared.steps_on_axis(sigma0, start, low, high)
    plain = mixed.isnan(steps)
    usual = _default_steps(
        check, start, mixed.where(plain, low, start), mixed.where(plain, high, start), None, dtype, False
    )
    steps = mixed.where(plain, mixed.maximum(usual.first, declared.integer * declared.unit), steps)
    on_axis = known and known._replace(x=declared.on_axis(known.x))
    if known and sigma0 is None:
        narrowed = warm.scale(on_axis, steps, high / 4 - low / 4, dtype)
        steps = mixed.where(mixed.isnan(declared.sigma0) & ~declared.integer & (low < high), narrowed, steps)
    region = region_around(check, start, steps, low, high, dtype, None, on_axis)

    limits, free = check.marked(bounds.representable(lower, upper, dtype)), _free(check.layout, low, high)
    known = region.known and region.known._replace(x=np.clip(known.x.astype(dtype), *limits))
    region = region._replace(limits=limits, known=known)
    if not free.any():
        return region
    log, integer, random, box = declared.log[free], declared.integer[free], random[free], region.box
    first = (start[free] / region.scale).astype(dtype)
    ticks = declared.ticks and Ticks(*(part[free].astype(dtype) for part in declared.ticks))
    if box is not None:  # A wide margin would stretch the whole numbers at the ends.
        spacing = 1 if ticks is None else ticks.step
        units = (spacing / (region.scale * mixed.where(log, mixed.exp(end[free]), 1)) for end in (low, high))
        below, above = (
            mixed.where(integer, mixed.minimum(margin, unit / 8), margin).astype(dtype)
            for margin, unit in zip(box[2:], units, strict=True)
        )
        box, random = box._replace(lower_margin=below, upper_margin=above), random & (low < high)[free]
        first = box.unfold(first)
    reach = mixed.where(plain, mixed.clip(usual.reach / steps, 1, np.finfo(dtype).max ** 0.4), 1)
    return region._replace(
        low=first if box is None else mixed.where(random, box.lower, first),
        high=first if box is None else mixed.where(random, box.upper, first),
        box=box,
        reach=reach[free].astype(dtype),
        log=log if log.any() else None,
        integer=integer if integer.any() else None,
        ticks=ticks if integer.any() else None,
    )


def _find_layout(x0: Any, sigma0: Any, lower: Any, upper: Any, start_range: Any) -> Layout:
    if start_range is not None:
        if not isinstance(start_range, tuple | list) or len(start_range) != 2:
            raise TypeError(f"start_range must be a pair (low, high), not {start_range!r}.")
        if not is_scalar(start_range[0]):
            return Layout.of("start_range", start_range[0])
    if x0 is not None:
        return Layout.of("x0", x0)
    given = {"lower": lower, "upper": upper, "sigma0": sigma0}
    layouts = [Layout.of(name, v) for name, v in given.items() if v is not None and not is_scalar(v)]
    if not layouts:
        raise ValueError(
            "the number of variables is unknown; give x0, or lower and upper with one value per variable."
        )
    return max(layouts, key=lambda layout: layout.size)


def read_bounds(check: Checks, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    low = check.layout.flatten("lower", -np.inf if lower is None else lower)
    high = check.layout.flatten("upper", np.inf if upper is None else upper)
    check.refuse(~(low < np.inf), lambda at, i: f"lower{at} is {low[i]}; use -inf for no bound.")
    check.refuse(~(high > -np.inf), lambda at, i: f"upper{at} is {high[i]}; use inf for no bound.")
    check.refuse(
        low > high,
        lambda at, i: (
            f"lower{at} = {low[i]} is above upper{at} = {high[i]}; "
            "swap them, or make them equal to fix that variable."
        ),
    )
    return low, high


def _read_start(
    check: Checks, x0: Any, lower: np.ndarray, upper: np.ndarray, start_range: Any, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    if x0 is not None:
        x = x0
        check.refuse(
            ~(mixed.abs(x) <= np.finfo(dtype).max),
            lambda at, i: f"x0{at} is {x[i]}; it must be a finite {dtype} number.",
        )
        # A float32 x0 on a bound can miss the bound's float64 value by rounding.
        slack = mixed.abs(x) * np.finfo(np.float32).eps
        check.refuse(
            (x < lower - slack) | (x > upper + slack),
            lambda at, i: (
                f"x0{at} = {x[i]} is outside its bounds [{lower[i]}, {upper[i]}]; "
                "move it inside, or widen lower and upper."
            ),
        )
        x = mixed.clip(x, lower, upper)
        return x, x

    boxed = mixed.isfinite(lower) & mixed.isfinite(upper)
    if start_range is None:
        check.refuse(
            ~boxed,
            lambda at, i: f"x{at} has nowhere to start; give x0, or finite values for both lower and upper.",
        )
        return lower, upper
    low, high = _read_range(check, start_range)
    # A range that crosses a one-sided bound slides inside it.
    slide = mixed.maximum(lower - low, 0) - mixed.maximum(high - upper, 0)
    return mixed.where(boxed, lower, low + slide), mixed.where(boxed, upper, high + slide)


def _read_range(check: Checks, start_range: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = (check.layout.flatten("start_range", side) for side in start_range)
    check.refuse(
        ~(mixed.isfinite(low) & mixed.isfinite(high) & (low < high)),
        lambda at, i: f"start_range for x{at} is ({low[i]}, {high[i]}); give finite numbers, low first.",
    )
    return low, high


def _checked_sigma0(check: Checks, scale: np.ndarray, free: np.ndarray) -> np.ndarray:
    check.refuse(
        ~(mixed.isfinite(scale) & ((scale > 0) | (~free & (scale == 0)))),
        lambda at, i: (
            f"sigma0{at} is {scale[i]}; it must be positive and finite "
            "(to fix a variable, make lower and upper equal)."
        ),
    )
    return scale


def _default_steps(
    check: Checks, x0: Any, lower: Any, upper: Any, start_range: Any, dtype: np.dtype, format_1: bool
) -> default_steps.Steps:
    if start_range is not None:
        return default_steps.from_range(
            *_read_range(check, start_range), lower, upper, format_1 or x0 is None
        )
    if x0 is None:
        return default_steps.from_range(lower, upper, lower, upper, True)
    if format_1:
        return default_steps.of_format_1(x0, lower, upper)
    return default_steps.from_x0(x0, list(map(math.prod, check.layout.shapes)), lower, upper, dtype)


def _usable(
    check: Checks, scale: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    half_width, free, limits = upper / 2 - lower / 2, lower < upper, np.finfo(dtype)
    # A step near the width of the box would only sample it blindly.
    scale = mixed.minimum(scale, half_width)
    check.refuse(
        free & (scale > limits.max),
        lambda at, i: f"sigma0{at} = {scale[i]} does not fit {dtype}; lower it, or use dtype='float64'.",
    )
    check.refuse(
        free & (scale < mixed.maximum(size * limits.eps / 4, limits.tiny)) & (scale < half_width / 2),
        lambda at, i: f"sigma0{at} = {scale[i]} is too small to move x{at} = {size[i]} in {dtype}; raise it.",
    )
    return mixed.maximum(scale, limits.tiny)
