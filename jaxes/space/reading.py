"""Reading a search space from the user's arguments: the starts, each variable's scale, and the bounds.

The space scales but does not shift, so an optimum at zero keeps its full relative precision.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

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
    points, values = warm.read_pair(([], []) if warm_start is None else warm_start)
    layout = _find_layout(points[0] if x0 is None and points else x0, sigma0, lower, upper, start_range)
    lower, upper = read_bounds(layout, lower, upper)
    if (declared := Declared.of(layout, x0)) is not None:
        lower, upper = declared.bounds(lower, upper)
        _refuse(
            layout,
            lower > upper,
            lambda at, i: f"lower and upper leave x{at} no value within its own range; widen them.",
        )
    known = warm.best_first(layout, points, values, lower, upper)
    start = layout.flatten("x0", x0) if x0 is not None else known.x[0] if known else None
    steps = None if sigma0 is None else layout.flatten("sigma0", sigma0)
    if declared is not None:
        return _declared_region(layout, declared, start, steps, lower, upper, dtype, known), layout
    return region_around(layout, start, steps, lower, upper, dtype, start_range, known, format_1), layout


@np.errstate(all="ignore")
def region_around(
    layout: Layout,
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
        endless, side = np.minimum(-lower, upper) >= _ENDLESS, np.inf if start_range else 2.0
        endless &= np.isfinite(lower) & np.isfinite(upper)
        box_ends = np.where(endless, -side, lower), np.where(endless, side, upper)
    low, high = _read_start(layout, x0, *box_ends, start_range, dtype)
    if sigma0 is not None:
        scale = reach = _checked_sigma0(layout, sigma0, lower < upper)
    else:
        start = None if x0 is None else low
        scale, reach = _default_steps(layout, start, *box_ends, start_range, dtype, format_1)
    scale = _usable(layout, scale, lower, upper, np.maximum(np.abs(low), np.abs(high)), dtype)
    if sigma0 is None and known:
        scale = warm.scale(known, scale, upper / 4 - lower / 4, dtype)
    # With only a huge box to go by, the steps must shrink as if they had begun at 1.
    vast = (scale > _VAST) & (x0 is None and sigma0 is None and not format_1)
    resolution = np.where(vast, TOLERANCE / scale, TOLERANCE)
    reach = np.clip(reach / scale, 1, np.finfo(dtype).max ** 0.4)

    free = lower < upper
    source = None if free.all() else np.maximum(np.cumsum(free) - 1, 0).astype(np.int32)
    limits = bounds.representable(lower, upper, dtype)
    columns = np.array([lower, upper, low, high, scale, reach, resolution])[:, free]
    if not free.any():  # Strategies need a coordinate to move; `limits` keeps it from having an effect.
        columns = np.array([[-np.inf], [np.inf], [0.0], [0.0], [1.0], [1.0], [TOLERANCE]])

    scale = columns[4]
    lower, upper, low, high = (columns[:4] / scale).astype(dtype)
    box = bounds.Box.around(low / 2 + high / 2, lower, upper)
    if x0 is not None:
        low = high = box.unfold(low)
    bounded = np.isfinite([lower, upper]).any()
    if known:
        folded = known.x[:, free] / scale if free.any() else np.zeros((len(known.x), 1))
        known = KnownPoints(np.clip(known.x.astype(dtype), *limits), known.fitness, folded.astype(dtype))
    scale, reach, resolution = columns[4:].astype(dtype)
    return Region(low, high, box if bounded else None, scale, reach, resolution, limits, source, known)


def _declared_region(
    layout: Layout, declared: Declared, x0: Any, sigma0: Any, lower: Any, upper: Any, dtype: Any, known: Any
) -> Region:
    """The region of the axes on which the variables are searched, with the way back from those."""
    random = declared.declared & np.isnan(x0) & (known is None)
    x0 = np.where(declared.declared & np.isnan(x0), lower if known is None else known.x[0], x0)
    x0 = _read_start(layout, x0, lower, upper, None, dtype)[0]
    _refuse(
        layout,
        declared.integer
        & (np.abs(np.nan_to_num([lower, upper], posinf=0, neginf=0)).max(axis=0) * np.finfo(dtype).eps > 2),
        lambda at, i: f"the whole numbers of x{at} are too large for {dtype}; use dtype='float64'.",
    )
    low, high = declared.ends_on_axis(lower, upper)
    start = np.clip(np.where(random, low / 2 + high / 2, declared.on_axis(x0)), low, high)
    if sigma0 is not None:
        _checked_sigma0(layout, sigma0, lower < upper)
    steps = declared.steps_on_axis(sigma0, start, low, high)
    plain = np.isnan(steps)
    usual = _default_steps(
        layout, start, np.where(plain, low, start), np.where(plain, high, start), None, dtype, False
    )
    steps = np.where(plain, np.maximum(usual.first, declared.integer), steps)
    on_axis = known and known._replace(x=declared.on_axis(known.x))
    if known and sigma0 is None:
        narrowed = warm.scale(on_axis, steps, high / 4 - low / 4, dtype)
        steps = np.where(np.isnan(declared.sigma0) & ~declared.integer & (low < high), narrowed, steps)
    region = region_around(layout, start, steps, low, high, dtype, None, on_axis)

    limits, free = bounds.representable(lower, upper, dtype), low < high
    region = region._replace(
        limits=limits,
        known=known
        and KnownPoints(
            np.clip(known.x.astype(dtype), *limits), known.fitness, region.known and region.known.folded
        ),
    )
    if not free.any():
        return region
    log, integer, random, box = declared.log[free], declared.integer[free], random[free], region.box
    first = (start[free] / region.scale).astype(dtype)
    if box is not None:  # A wide margin would stretch the whole numbers at the ends.
        unit = 1 / (region.scale * np.where(log, np.exp([low[free], high[free]]), 1))
        margins = np.where(integer, np.minimum(box[2:], unit / 8), box[2:]).astype(dtype)
        box = box._replace(lower_margin=margins[0], upper_margin=margins[1])
        first = box.unfold(first)
    return region._replace(
        low=first if box is None else np.where(random, box.lower, first),
        high=first if box is None else np.where(random, box.upper, first),
        box=box,
        reach=np.where(plain, np.clip(usual.reach / steps, 1, np.finfo(dtype).max ** 0.4), 1)[free].astype(
            dtype
        ),
        log=log if log.any() else None,
        integer=integer if integer.any() else None,
    )


def _refuse(layout: Layout, wrong: np.ndarray, describe: Callable[[str, int], str]) -> None:
    if wrong.any():
        index = int(np.argmax(wrong))
        raise ValueError(describe(layout.label(index), index))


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


def read_bounds(layout: Layout, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    low = layout.flatten("lower", -np.inf if lower is None else lower)
    high = layout.flatten("upper", np.inf if upper is None else upper)
    _refuse(layout, ~(low < np.inf), lambda at, i: f"lower{at} is {low[i]}; use -inf for no bound.")
    _refuse(layout, ~(high > -np.inf), lambda at, i: f"upper{at} is {high[i]}; use inf for no bound.")
    _refuse(
        layout,
        low > high,
        lambda at, i: (
            f"lower{at} = {low[i]} is above upper{at} = {high[i]}; "
            "swap them, or make them equal to fix that variable."
        ),
    )
    return low, high


def _read_start(
    layout: Layout, x0: Any, lower: np.ndarray, upper: np.ndarray, start_range: Any, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    if x0 is not None:
        x = x0
        _refuse(
            layout,
            ~(np.abs(x) <= np.finfo(dtype).max),
            lambda at, i: f"x0{at} is {x[i]}; it must be a finite {dtype} number.",
        )
        # A float32 x0 on a bound can miss the bound's float64 value by rounding.
        slack = np.abs(x) * np.finfo(np.float32).eps
        _refuse(
            layout,
            (x < lower - slack) | (x > upper + slack),
            lambda at, i: (
                f"x0{at} = {x[i]} is outside its bounds [{lower[i]}, {upper[i]}]; "
                "move it inside, or widen lower and upper."
            ),
        )
        x = np.clip(x, lower, upper)
        return x, x

    boxed = np.isfinite(lower) & np.isfinite(upper)
    if start_range is None:
        _refuse(
            layout,
            ~boxed,
            lambda at, i: f"x{at} has nowhere to start; give x0, or finite values for both lower and upper.",
        )
        return lower, upper
    low, high = _read_range(layout, start_range)
    # A range that crosses a one-sided bound slides inside it.
    slide = np.maximum(lower - low, 0) - np.maximum(high - upper, 0)
    return np.where(boxed, lower, low + slide), np.where(boxed, upper, high + slide)


def _read_range(layout: Layout, start_range: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = (layout.flatten("start_range", side) for side in start_range)
    _refuse(
        layout,
        ~(np.isfinite(low) & np.isfinite(high) & (low < high)),
        lambda at, i: f"start_range for x{at} is ({low[i]}, {high[i]}); give finite numbers, low first.",
    )
    return low, high


def _checked_sigma0(layout: Layout, scale: np.ndarray, free: np.ndarray) -> np.ndarray:
    _refuse(
        layout,
        ~(np.isfinite(scale) & ((scale > 0) | (~free & (scale == 0)))),
        lambda at, i: (
            f"sigma0{at} is {scale[i]}; it must be positive and finite "
            "(to fix a variable, make lower and upper equal)."
        ),
    )
    return scale


def _default_steps(
    layout: Layout, x0: Any, lower: Any, upper: Any, start_range: Any, dtype: np.dtype, format_1: bool
) -> default_steps.Steps:
    if start_range is not None:
        return default_steps.from_range(
            *_read_range(layout, start_range), lower, upper, format_1 or x0 is None
        )
    if x0 is None:
        return default_steps.from_range(lower, upper, lower, upper, True)
    if format_1:
        return default_steps.of_format_1(x0, lower, upper)
    return default_steps.from_x0(x0, list(map(math.prod, layout.shapes)), lower, upper, dtype)


def _usable(
    layout: Layout, scale: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    half_width, free, limits = upper / 2 - lower / 2, lower < upper, np.finfo(dtype)
    # A step near the width of the box would only sample it blindly.
    scale = np.minimum(scale, half_width)
    _refuse(
        layout,
        free & (scale > limits.max),
        lambda at, i: f"sigma0{at} = {scale[i]} does not fit {dtype}; lower it, or use dtype='float64'.",
    )
    _refuse(
        layout,
        free & (scale < np.maximum(size * limits.eps / 4, limits.tiny)) & (scale < half_width / 2),
        lambda at, i: f"sigma0{at} = {scale[i]} is too small to move x{at} = {size[i]} in {dtype}; raise it.",
    )
    return np.maximum(scale, limits.tiny)
