"""Steady-state selection: whom a newcomer would replace, and whether it does."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxes.numerics import random
from jaxes.operators.population import Individuals
from jaxes.support.stored_names import stored_as

REPLACEMENTS = ("worst", "oldest", "random")


def victim(kind: str, key: Array, fitness: Array, oldest: Array) -> Array:
    """The slot that a newcomer would take."""
    if kind == "worst":
        return jnp.argmax(fitness).astype(jnp.int32)
    return oldest if kind == "oldest" else random.integers(key, (), fitness.size)


class Admission(abc.ABC):
    """A rule for when to replace. Newcomers are single rows."""

    def start(self, newcomer: Individuals) -> Any:
        """The rule's memory, given an unevaluated individual."""
        return ()

    @abc.abstractmethod
    def judge(
        self, memory: Any, newcomer: Individuals, rival: Array, founding: Array
    ) -> tuple[Any, Individuals, Array]:
        """The next memory, who stands for admission, and whether it is admitted.

        `rival` is the victim's fitness. While `founding`, the newcomer enters whatever the verdict.
        """


class Always(Admission):
    def judge(self, memory: Any, newcomer: Individuals, rival: Array, founding: Array) -> Any:
        return memory, newcomer, jnp.ones((), bool)


class IfBetter(Admission):
    def judge(self, memory: Any, newcomer: Individuals, rival: Array, founding: Array) -> Any:
        return memory, newcomer, newcomer.fitness[0] < rival


@stored_as("fitness position filled")
class Recent(NamedTuple):
    fitness: Array  # A ring; NaN where it is not yet filled.
    position: Array
    filled: Array


@dataclass(frozen=True)
class MedianLimit(Admission):
    """Admit what beats the best `acceptance` share of recent values (Wakunda and Zell, section 3)."""

    buffer: int
    acceptance: Any

    def start(self, newcomer: Individuals) -> Recent:
        return Recent(jnp.full(self.buffer, jnp.nan, newcomer.fitness.dtype), jnp.int32(0), jnp.int32(0))

    def judge(self, memory: Recent, newcomer: Individuals, rival: Array, founding: Array) -> Any:
        fitness = newcomer.fitness[0]
        # To beat the k-th best is to have fewer than k values at least as good. Counting needs no
        # sort, and rounds k up; the factor keeps 0.1·30 = 3.0000000000000004 from becoming 4.
        limit = self.acceptance * memory.filled.astype(fitness.dtype) * (1 - 1e-6)
        admitted = jnp.sum(memory.fitness <= fitness, dtype=jnp.int32) < limit
        ring = jnp.where(jnp.arange(self.buffer, dtype=jnp.int32) == memory.position, fitness, memory.fitness)
        memory = Recent(
            ring, (memory.position + 1) % self.buffer, jnp.minimum(memory.filled + 1, self.buffer)
        )
        return memory, newcomer, admitted


@stored_as("leader entrants")
class Contest(NamedTuple):
    leader: Individuals
    entrants: Array


@dataclass(frozen=True)
class Tournament(Admission):
    """Admit the best of every `size` newcomers: local (1, λ) selection (section 2.3)."""

    size: int

    def start(self, newcomer: Individuals) -> Contest:
        return Contest(newcomer, jnp.int32(0))

    def judge(self, memory: Contest, newcomer: Individuals, rival: Array, founding: Array) -> Any:
        leads = (memory.entrants == 0) | (newcomer.fitness[0] < memory.leader.fitness[0])
        leader = jax.tree.map(lambda new, old: jnp.where(leads, new, old), newcomer, memory.leader)
        entrants = jnp.where(founding, 0, (memory.entrants + 1) % self.size)
        return Contest(leader, entrants), leader, entrants == 0
