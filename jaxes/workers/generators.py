"""Random generators that an objective holds. Copied to a worker, each would repeat its numbers there."""

import io
import types
from typing import Any

import cloudpickle
import numpy as np

from jaxes.objectives.closures import is_generator


class Finder(cloudpickle.Pickler):
    """A pickler that notes what it meets. With `blank`, it leaves out the states of generators."""

    def __init__(self, file: Any = None, blank: bool = False) -> None:
        super().__init__(io.BytesIO() if file is None else file, protocol=5)
        self._blank = blank
        self.generators: list[Any] = []
        self.keys: list[Any] = []  # JAX's.
        self.definitions: list[Any] = []  # Functions and classes.

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if is_generator(value):
            self.generators.append(value)
            if self._blank:
                return str, ()
        elif isinstance(value, types.FunctionType | type):
            self.definitions.append(value)
        elif kind.__name__ == "PRNGKeyArray" or (
            kind.__name__ == "ArrayImpl" and (value.shape, value.dtype) == ((2,), np.uint32)
        ):
            self.keys.append(value)
        return super().reducer_override(value)


def reseed(generator: Any, *entropy: int) -> None:
    sequence = np.random.SeedSequence(entropy)
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(sequence).state
    elif hasattr(generator, "getstate"):
        generator.seed(sequence.generate_state(4).tobytes())
    else:
        kind = getattr(np.random, generator.get_state(False)["bit_generator"])
        generator.set_state(kind(sequence).state | {"has_gauss": 0, "gauss": 0.0})
