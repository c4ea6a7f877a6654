"""A point whose x0 was a pandas Series. Importing this needs pandas.

Code that is written for an array must get an array's answer, and code that is written for pandas that of
pandas. So a `Point` stays one only through what both would do alike, and anything else gives a `Labelled`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas

from jaxes.space.labels import may_be_places
from jaxes.support import checks

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")
_REDUCTIONS = ("sum", "prod", "mean", "min", "max", "cumsum", "cumprod")


class Labelled(pandas.Series):
    """A Series that also takes `x[0]`, `x[:, None]`, `x.reshape` and `jax.numpy`, as pandas would not."""

    @property
    def _constructor(self) -> type["Labelled"]:
        return Labelled

    def _is_place(self, key: Any) -> bool:
        """Among labels such as 1, 2 and 3, a number is always a label."""
        return _is_whole(key) and not may_be_places(self.index) and not np.isin(key, self.index).all()

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except (KeyError, ValueError, pandas.errors.IndexingError) as error:
            try:
                if _is_whole(key) and not self._is_place(key):
                    raise IndexError
                return self.to_numpy()[key]
            except IndexError:
                raise error from None

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._is_place(key):
            self.iloc[key] = np.asarray(value)
        else:
            super().__setitem__(key, value)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise
            return getattr(self.to_numpy(), name)

    def __jax_array__(self) -> Any:
        import jax.numpy as jnp

        return jnp.asarray(self.to_numpy())


def _is_whole(key: Any) -> bool:
    return (
        isinstance(key, int | np.integer | list | np.ndarray | range) and np.asarray(key).dtype.kind in "iu"
    )


class Point(Labelled):
    _is_part = False  # Whether it has been selected by places, so that its labels are no longer meant.
    _counts = False  # Whether the labels of x0 only count, so that a number is always a place.

    def _like(self, value: Any, is_part: bool = False) -> Any:
        if not isinstance(value, pandas.Series):
            return value
        point = Point(value, copy=False)
        point.__dict__.update(
            _is_part=is_part or self._is_part,
            _counts=self._counts or (not self._is_part and _only_counts(self.index)),
        )
        return point

    def _is_place(self, key: Any) -> bool:
        return _is_whole(key) if self._counts else super()._is_place(key)

    def __getitem__(self, key: Any) -> Any:
        own = key[0] if isinstance(key, tuple) and len(key) == 1 else key
        by_places = isinstance(own, slice) and all(
            isinstance(end, int | np.integer | None) for end in (own.start, own.stop)
        )
        if by_places or (self._counts and _is_whole(own)) or (_is_whole(own) and _only_counts(self.index)):
            return self._like(self.iloc[own], is_part=True)
        if isinstance(own, np.ndarray | Point) and own.dtype == bool:
            return self._like(self.iloc[np.asarray(own)], is_part=True)
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value.to_numpy() if isinstance(value, Point) and value._is_part else value)

    def _combined(
        self, operands: tuple[Any, ...], by_places: Callable[..., Any], by_labels: Callable[[], Any]
    ) -> Any:
        series = [each for each in operands if isinstance(each, pandas.Series)]
        aligned = all(each.index.equals(self.index) for each in series)
        points = [each for each in series if isinstance(each, Point)]
        if not aligned and len(points) == len(series) and any(each._is_part for each in points):
            return by_places(*(each.to_numpy() if isinstance(each, Point) else each for each in operands))
        is_array_code = aligned and len(points) == len(series)
        return (
            self._like(by_labels(), any(each._is_part for each in points)) if is_array_code else by_labels()
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        usual = super().__array_ufunc__
        return self._combined(
            operands,
            lambda *arrays: getattr(ufunc, method)(*arrays, **options),
            lambda: usual(ufunc, method, *operands, **options),
        )

    def dot(self, other: Any) -> Any:
        return self._combined((self, other), np.dot, lambda: Labelled.dot(self, other))

    def copy(self, deep: bool = True) -> Any:
        return self._like(super().copy(deep))

    def __reduce__(self) -> Any:
        return _rebuilt, (self.to_numpy().copy(), self.index, self.name, self._is_part, self._counts)


def _rebuilt(values: np.ndarray, index: Any, name: Any, is_part: bool, counts: bool) -> Point:
    point = Point(values, index, name=name)
    point.__dict__.update(_is_part=is_part, _counts=counts)
    return point


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _operator(name: str, by_places: Callable[..., Any]) -> Callable[..., Any]:
    usual = getattr(pandas.Series, name)
    return lambda self, *other: self._combined((self, *other), by_places, lambda: usual(self, *other))


def _in_place(name: str) -> Callable[..., Any]:
    usual = getattr(pandas.Series, name)
    return lambda self, other: usual(
        self, other.to_numpy() if isinstance(other, Point) and (other._is_part or self._is_part) else other
    )


def _keeping_nan(name: str) -> Callable[..., Any]:
    """pandas would skip the NaN of a failure."""
    usual = getattr(pandas.Series, name)
    return lambda self, *arguments, **options: self._like(
        usual(self, *arguments, **{"skipna": False} | options)
    )


def _spread(name: str) -> Callable[..., Any]:
    def method(self: Point, *arguments: Any, **options: Any) -> Any:
        if "ddof" not in options:
            checks.warn(f"x.{name}() divides by n - 1 for a Series, and by n for an array; give ddof.")
        return _keeping_nan(name)(self, *arguments, **options)

    return method


def _swapped(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda first, second: function(second, first)


for _name in (*_ARITHMETIC, "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
    setattr(Point, f"__{_name}__", _operator(f"__{_name}__", getattr(operator, f"__{_name}__")))
for _name in _ARITHMETIC:
    setattr(Point, f"__r{_name}__", _operator(f"__r{_name}__", _swapped(getattr(operator, f"__{_name}__"))))
    if _name != "matmul":
        setattr(Point, f"__i{_name}__", _in_place(f"__i{_name}__"))
for _name in _REDUCTIONS:
    setattr(Point, _name, _keeping_nan(_name))
for _name in ("std", "var"):
    setattr(Point, _name, _spread(_name))
for _name in ("clip", "round", "astype"):
    setattr(
        Point,
        _name,
        lambda self, *given, _name=_name, **more: self._like(
            getattr(pandas.Series, _name)(self, *given, **more)
        ),
    )
