"""The methods that a `LinearStatistic` can be asked to use, with their settings."""

from dataclasses import dataclass

from dpptest._random import RandomState


@dataclass(frozen=True)
class DeHoog:
    """The published method."""

    n_nodes: int = 41
    shared_nodes: bool = True
    rank: int | None = None
    random_state: RandomState = None


@dataclass(frozen=True)
class Sampling:
    """The empirical law of exact samples."""

    n_samples: int = 10_000
    sampler: str = "auto"
    random_state: RandomState = None
