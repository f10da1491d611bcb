"""A parsed formula, and its terms."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from semivary.formula.algebra import Product
from semivary.formula.distributed import CUMULATIVE, read_lags
from semivary.formula.pairs import is_place, unbracketed


@dataclass(frozen=True)
class Term:
    """One term of the mean. The intercept has no factors and no argument.

    Attributes
    ----------
    factors : tuple of str
        The expressions that multiply.
    by : str or None
        The index that the coefficient varies with.
    argument : str or None
        The z of ``s(z)``. With factors, the index of their second curve, which is centred.
    subgroup : bool
        Whether the term stands inside ``subgroup()``.
    """

    factors: Product = ()
    by: str | None = None
    argument: str | None = None
    subgroup: bool = False

    @property
    def is_lags(self) -> bool:
        """``lags()`` makes two terms: a centred curve, and the constant that is its sum."""
        return any(map(read_lags, (self.argument, *self.factors)))

    @property
    def name(self) -> str:
        if self.is_lags:
            return self.argument or self.factors[0] + CUMULATIVE
        smooth = [f"s({unbracketed(self.argument)})"] if self.argument else []
        return ":".join([*self.factors, *smooth]) or "Intercept"

    @property
    def is_intercept(self) -> bool:
        return not self.factors and not self.argument

    @property
    def index(self) -> str | None:
        """What this term's curve is a function of; None for a constant coefficient."""
        return self.by or self.argument

    @property
    def place(self) -> str:
        if self.by:
            return f"varying with {self.by}"
        return "inside subgroup()" if self.subgroup else "constant"


@dataclass(frozen=True)
class ClusterTerm:
    """The parts of ``cluster()``. `label` is None for a single series, ``cluster(time=t)``.

    `place` counts the formula's earlier ones.
    """

    text: str
    label: str | None
    random: tuple[Term, ...]
    time: str | None
    place: int = 0


@dataclass(frozen=True)
class SurveyTerm:
    """The expressions in ``survey()``."""

    text: str
    weights: str
    strata: str | None = None
    psu: str | None = None
    fpc: str | None = None


@dataclass(frozen=True)
class Cycle:
    """A periodic index: the texts of its expression and of its period."""

    code: str
    period: str

    @property
    def long_name(self) -> str:
        """What it is called in a formula that uses its expression as another index too."""
        return f"{self.code} mod " + self.period.strip("'\"")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` has two entries for successes and failures.

    Terms know an index by name. That is its expression, unless `cycles` says otherwise.
    `cluster` is the main cluster() term, which lags and serial errors stay within.
    `absorbed` holds the terms of absorb(); `endogenous` and `instruments`, those of instrument().
    """

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    cluster: ClusterTerm | None
    cycles: dict[str, Cycle] = field(default_factory=dict)
    others: tuple[ClusterTerm, ...] = ()
    absorbed: tuple[Product, ...] = ()
    endogenous: tuple[Product, ...] = ()
    instruments: tuple[Product, ...] = ()
    #: Each ``n_basis=``, by the name of its term.
    sizes: dict[str, int] = field(default_factory=dict)
    survey: SurveyTerm | None = None
    #: The ``place()`` that stands as a term.
    place: str | None = None

    def is_endogenous(self, term: Term) -> bool:
        return any(set(term.factors) == set(product) for product in self.endogenous)

    @property
    def clusters(self) -> tuple[ClusterTerm, ...]:
        """All cluster() terms, the main one first."""
        return (self.cluster, *self.others) if self.cluster else ()

    def led_by(self, main: ClusterTerm) -> Formula:
        """The same formula with another main cluster() term."""
        return replace(self, cluster=main, others=tuple(c for c in self.clusters if c != main))

    @property
    def map(self) -> str | None:
        """The place over which errors may be correlated: the term's, or else the first index's."""
        places = (t.index for t in self.terms if t.index and is_place(self.code_of(t.index)))
        return self.place or next(places, None)

    def code_of(self, index: str) -> str:
        """The expression of an index."""
        return self.cycles[index].code if index in self.cycles else index
