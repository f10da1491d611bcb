"""How a paper's tables are described, so that one runner can replicate them all."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: One replication's measurements: ``{"paper": {measure: value}, "default": {measure: value}}``.
Measurements = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Cell:
    """One setting of a table.

    Attributes
    ----------
    run : callable
        Takes an integer seed and returns `Measurements`. It is sent to workers, so it is a
        module-level function or a ``functools.partial`` of one.
    published : mapping
        The paper's figure for each measure that it prints. Empty where the data differ from
        the paper's, since the figures are then not comparable.
    quick : bool
        Whether a quick run includes this setting.
    """

    label: str
    run: Callable[[int], Measurements]
    published: Mapping[str, float] = field(default_factory=dict)
    quick: bool = False


@dataclass(frozen=True)
class Experiment:
    """Settings whose replications give one or more of a paper's tables.

    Attributes
    ----------
    data : str
        What it runs on, in words. Simulated data is called simulated.
    reps, quick_reps : int
        Replications per setting: the paper's number, and a quick run's. A `reps` of one marks
        an analysis with nothing random in it, which is never repeated.
    median : sequence of str
        Measures reported as medians. The others are plain means.
    note : str
        What does not reproduce, and why.
    """

    title: str
    data: str
    cells: Sequence[Cell]
    reps: int
    quick_reps: int
    note: str = ""
    median: Sequence[str] = ()


@dataclass(frozen=True)
class Study:
    """One paper. `findings` words the data analysis.

    `figures` takes the number of samples behind any that summarise a simulation, and keys them by
    file stem.
    """

    citation: str
    experiments: Sequence[Experiment]
    findings: Callable[[], str]
    figures: Callable[[int], Mapping[str, Figure]]
