"""A point whose x0 was a pandas Series. Importing this needs pandas."""

from typing import Any

import numpy as np
import pandas


class Point(pandas.Series):
    """A Series that also serves code written for an array: `x[0]`, `x[:, None]`, `x.reshape`, `jax.numpy`."""

    @property
    def _constructor(self) -> type["Point"]:
        return Point

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except (KeyError, ValueError, pandas.errors.IndexingError) as error:
            try:
                return self.to_numpy()[key]
            except IndexError:
                raise error from None

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, int | np.integer) and key not in self.index:
            self.iloc[key] = value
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
