"""Section 6 of Sun, Li and Zhang (2012), on a file like their survey or on the bundled schools.

Model (3) gives a curve to each covariate of the person, each of the cluster, and each product of
the two; and a random slope to each covariate of the person. The paper decides every coefficient
by itself, so the products are made as columns, which no hierarchy of terms ties together.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semivary import datasets
from semivary.errors import SemivaryError, listing
from semivary.models.sparse.model import sparse_vcm
from semivary.models.sparse.results import SparseVCMResults
from semivary.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The paper's estimator, as options of a fit.
PAPER: dict[str, Any] = {"smoother": "kernel", "estimator": "plain", "noise": "independent"}

_NUMBERS, _FLAGS = ("interval", "year"), ("educated", "muslim", "urban")
_COLUMNS = ("cluster", *_NUMBERS, *_FLAGS, "division")
#: In the paper's order. The first is its reference.
_DIVISIONS = ("barisal", "chittagong", "dhaka", "khulna", "rajshahi", "sylhet")
#: The survey codes a birth before the marriage, and an unknown interval, from here up.
_FIRST_CODE = 996
#: Curves are drawn between these quantiles of the index. Beyond them the windows are nearly empty.
_DRAWN = (0.01, 0.99)


@dataclass(frozen=True, eq=False)
class Survey:
    """People in clusters. `own` are the paper's X, and `shared` its Z without the intercept."""

    data: pd.DataFrame
    source: str
    response: str
    index: str
    cluster: str
    own: tuple[str, ...]
    shared: tuple[str, ...]

    @classmethod
    def schools(cls) -> Survey:
        source = "the bundled schools, which are not the paper's data"
        own, shared = ("minority", "female"), ("catholic", "school_ses")
        return cls(datasets.load("schools"), source, "score", "ses", "school", own, shared)

    @classmethod
    def births(cls, given: pd.DataFrame) -> Survey:
        """Check a file of first birth intervals, and code its divisions."""
        if absent := [name for name in _COLUMNS if name not in given]:
            raise SemivaryError(
                f"The clustered study's data lacks {listing(absent, 7)}. It needs one row for each "
                f"woman, with {listing(_COLUMNS, 7)}."
            )
        data = given[list(_COLUMNS)].dropna()
        if data.empty:
            raise SemivaryError(f"No row has all of {listing(_COLUMNS, 7)}.")
        for name in _NUMBERS:
            if not pd.api.types.is_numeric_dtype(data[name]):
                raise SemivaryError(f"{name} must hold numbers.")
        for name in _FLAGS:
            if set(data[name].unique()) != {0, 1}:
                raise SemivaryError(f"{name} must be 1 for yes and 0 for no, with rows of each.")
        if not data["interval"].between(0, _FIRST_CODE, inclusive="left").all():
            raise SemivaryError(
                "interval is the months from marriage to first birth. Remove the rows where it is "
                f"negative, or is one of the survey's codes from {_FIRST_CODE} up."
            )
        division = data["division"].astype(str).str.strip().str.lower().replace("kulna", "khulna")
        if unknown := sorted(set(division) - set(_DIVISIONS)):
            raise SemivaryError(
                f"division holds {listing(map(repr, unknown))}, where it needs the names "
                f"{listing(map(str.title, _DIVISIONS))}."
            )
        others = [name for name in _DIVISIONS if (division == name).any()][1:]
        data = data.assign(**{name: division == name for name in others})
        data = data.astype(dict.fromkeys([*_FLAGS, *others], int))
        source = f"your {len(data):,} women in {data['cluster'].nunique():,} clusters"
        return cls(data, source, "interval", "year", "cluster", _FLAGS[:2], ("urban", *others))

    @property
    def symbols(self) -> dict[str, str]:
        """The paper's symbol for each coefficient."""
        names: dict[str, str] = {}
        for i, own in enumerate(self.own, start=1):
            row = [own, *(f"{own}_{shared}" for shared in self.shared)]
            names |= {name: f"alpha{i}{j}" for j, name in enumerate(row, start=1)}
        return names | {name: f"beta{j}" for j, name in enumerate(("Intercept", *self.shared), 1)}

    def _select(self, **options: Any) -> SparseVCMResults:
        data = self.data
        products = {f"{x}_{z}": data[x] * data[z] for x in self.own for z in self.shared}
        terms = " + ".join(name for name in self.symbols if name != "Intercept")
        formula = (
            f"{self.response} ~ vc({terms}, by={self.index}) "
            f"+ cluster({self.cluster}, random=0 + {' + '.join(self.own)})"
        )
        return sparse_vcm(formula, data.assign(**products)).fit(**options)

    @cached_property
    def paper(self) -> SparseVCMResults:
        return self._select(method="cv", inference="conditional", **PAPER)

    @cached_property
    def default(self) -> SparseVCMResults:
        return self._select()

    def findings(self) -> str:
        kinds = pd.DataFrame(
            {
                "symbol": self.symbols,
                "paper's method": self.paper.structure["kind"],
                "default": self.default.structure["kind"],
            },
            index=list(self.symbols),
        )
        return (
            f"Data: {self.source}. Model (3) has every product of {listing(self.own)} with "
            f"{listing(self.shared)}, and a random slope for each of the first two. All its "
            f"coefficients start as curves in {self.index}.\n\n{kinds.to_string()}\n\n"
            "The paper's procedure, whose constants are the counterpart of its Table 2:\n\n"
            f"{self.paper.summary()}\n\nThe default:\n\n{self.default.summary()}"
        )

    def figure(self) -> Figure:
        """Figures 2 and 3: the curves that the paper's procedure keeps, beside the default's."""
        kinds = self.paper.structure["kind"]
        names = [name for name in self.symbols if kinds[name] == "varying"] or ["Intercept"]
        low, high = self.data[self.index].quantile(_DRAWN)
        at = np.linspace(low, high, 60)
        figure, panels = plots.panels(len(names), f"Effects on {self.response}, with 95% bands")
        fits = {"default": self.default, "paper's method": self.paper}
        for panel, name in zip(panels, names, strict=True):
            for colour, (way, fit) in enumerate(fits.items()):
                plots.draw_band(panel, at, fit.bands(at, terms=name), colour, way)
            plots.label(panel, f"{self.symbols[name]} ({name})", self.index)
        plots.legend(panels[0])
        return figure
