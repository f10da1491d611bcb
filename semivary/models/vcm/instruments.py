"""How strong the instruments are along the index, and whether they agree with each other."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivary._arrays import Array
from semivary._threads import one_thread
from semivary.errors import SemivaryError, listing
from semivary.inference.spline import SplineInference
from semivary.models.vcm.fitted import Fitted
from semivary.results.checks import Check
from semivary.results.curves import points_along
from semivary.results.summary import Table, number, pvalue
from semivary.settings.inference import WEAK_F, WEAK_SHARE
from semivary.solve.first_stage import first_stage_problem
from semivary.solve.matrix.instrumented import projection
from semivary.solve.spline import fit_spline

#: The strength is judged at this many quantiles of the index.
_POINTS = 100
#: The instruments disagree at this p-value.
_DISAGREE = 0.05


class InstrumentReport:
    """The first stages, under the fit's own covariance, and the test of overidentification."""

    def __init__(self, fitted: Fitted) -> None:
        instruments, first = fitted.design.instruments, fitted.pilot.first_stage
        if instruments is None or first is None:
            raise SemivaryError("The model has no instruments. Add instrument(x, using=z).")
        self.fitted, self.design, self.instruments, self.first = (
            fitted,
            fitted.design,
            instruments,
            first,
        )
        self.columns: list[int] = instruments.endogenous.tolist()
        self.surplus = len(instruments.names) - len(self.columns)

    @cached_property
    def _stages(self) -> dict[int, SplineInference]:
        """Each column's first stage, less what the other endogenous columns can account for.

        Instruments that move them all alike identify none (Sanderson and Windmeijer 2016).
        """
        problem, layout, stages = self.fitted.problem, self.fitted.pilot.layout, {}
        excluded = self._cleared(self.first.excluded) * np.sqrt(problem.weights)[:, None]
        size = layout.usual_size
        for k, j in enumerate(self.columns):
            others = np.delete(np.arange(len(self.columns)), k)
            shared = np.linalg.lstsq(excluded[:, others], excluded[:, k], rcond=None)[0]
            left = problem.x[:, j] - problem.x[:, self.instruments.endogenous[others]] @ shared
            own = first_stage_problem(problem, j, left)
            fit = fit_spline(own, scale=None, n_basis=size, style=layout.style)
            stages[j] = SplineInference(own, fit, replace(self.fitted.spec, learnt=False))
        return stages

    def _cleared(self, values: Array) -> Array:
        """What the fixed effects and the exogenous covariates leave of some columns."""
        problem = self.fitted.problem
        sweep: Any = problem.absorbed.at(problem.weights) if problem.absorbed else np.asarray
        controls, values = sweep(np.delete(problem.x, self.columns, axis=1)), sweep(values)
        return values - projection(controls, values, problem.weights)

    def strength(self, column: int, at: Array) -> Array:
        """The F statistic of the instruments' coefficients, at each value of the index."""
        with one_thread():
            stage = self._stages[column]
            unit = np.eye(stage.problem.x.shape[1])[-len(self.instruments.names) :]
            readers = [stage.fit.layout.reader(at, np.tile(own, (len(at), 1))) for own in unit]
            rows = np.stack(readers, axis=1)
            values, covariance = rows @ stage.fit.params, rows @ stage.covariance @ rows.mT
        sizes = np.sqrt(covariance.diagonal(0, 1, 2).clip(1e-300))
        inverse = np.linalg.pinv(covariance / sizes[:, None] / sizes[:, :, None], hermitian=True)
        return np.einsum("ka,kab,kb->k", values / sizes, inverse, values / sizes) / (
            self.surplus + 1
        )

    def frame(self, at: Any) -> pd.DataFrame:
        frames, design = [], self.design
        if at is not None and not any(design.terms[j].by for j in self.columns):
            raise SemivaryError("No endogenous term varies, so at= does not apply.")
        for j in self.columns:
            index = design.terms[j].by
            points = points_along(design, index, at) if index else np.zeros(1)
            labels = design.encoder.axes[index].labels(points) if index else [np.nan]
            own = {"term": design.names[j], "at": labels, "fvalue": self.strength(j, points)}
            frames.append(pd.DataFrame(own))
        return pd.concat(frames, ignore_index=True)

    @cached_property
    def _over_rows(self) -> dict[int, tuple[Array, Array]]:
        """For each column, evenly spaced quantiles of its index, and the strength at them."""
        found, shares = {}, (np.arange(_POINTS) + 0.5) / _POINTS
        for j in self.columns:
            index = self.design.terms[j].by
            at = np.quantile(self.design.rows.indexes[index], shares) if index else np.zeros(1)
            found[j] = at, self.strength(j, at)
        return found

    def typical(self) -> dict[str, float]:
        """Each endogenous column's median strength over the rows."""
        each = self._over_rows.items()
        return {self.design.names[j]: float(np.median(own)) for j, (_, own) in each}

    def _where_weak(self, column: int) -> str:
        (at, strength), index = self._over_rows[column], self.design.terms[column].by
        weak = strength < WEAK_F
        if weak.all() or not weak.any() or index is None:
            return "everywhere" if weak.all() else "nowhere"
        show = self.design.encoder.axes[index].show
        runs = np.flatnonzero(np.diff(weak, prepend=False, append=False)).reshape(-1, 2)
        words = (
            f"below {show(at[stop - 1])}"
            if start == 0
            else f"above {show(at[start])}"
            if stop == len(at)
            else f"from {show(at[start])} to {show(at[stop - 1])}"
            for start, stop in runs
        )
        return f"for {index} {listing(words)}"

    def cautions(self) -> list[str]:
        cautions = []
        for j, (_, strength) in self._over_rows.items():
            name, share = self.design.names[j], np.mean(strength < WEAK_F)
            if share == 1:
                cautions.append(
                    f"The instruments of {name} are weak: the first stage's F is "
                    f"{'at most ' * (len(strength) > 1)}{strength.max():.1f}, under {WEAK_F:g}. "
                    "Its estimate may be biased, and its errors and tests unreliable."
                )
            elif share >= WEAK_SHARE:
                cautions.append(
                    f"The instruments of {name} are weak {self._where_weak(j)} ({share:.0%} of the "
                    f"rows): the first stage's F is under {WEAK_F:g}. There its curve mostly "
                    "continues what is seen elsewhere. See first_stage()."
                )
        return cautions

    @cached_property
    def overidentification(self) -> tuple[float, float]:
        """The score test that the residuals are unrelated to the instruments that the fit spares.

        It is Sargan's, or with robust errors Wooldridge's (1995), with the fit's small-sample
        correction.
        """
        if not self.surplus:
            raise SemivaryError(
                "There are as many instruments as endogenous columns, so none is left to test. "
                "Add another instrument."
            )
        with one_thread():
            inference, problem = self.fitted._spline_inference, self.fitted.problem
            weights, root = inference.linear.weights, np.sqrt(inference.linear.weights)[:, None]
            sweep: Any = problem.absorbed.at(weights) if problem.absorbed else np.asarray
            own, matrix = sweep(self._cleared(self.instruments.values)), inference.matrix
            unit = np.linalg.qr(root * own)[0]
            taken = matrix.dot(inference.fit.gain.T @ matrix.transpose_dot(root * unit))
            left = unit - root * taken  # how each instrument's score follows the errors
            turn = np.linalg.svd(left, full_matrices=False)[2][: self.surplus].T
            score, spare = inference.pearson @ unit @ turn, left @ turn
            variance = spare.T @ inference.errors.apply(spare)
            dof = float(inference.errors.dof(spare).min())
        if self.surplus >= self.fitted.spec.n_clusters or np.linalg.eigvalsh(variance)[0] <= 0:
            return np.nan, np.nan
        statistic = float(score @ np.linalg.solve(variance, score))
        if not self.fitted.indexes:
            return statistic, float(special.chdtrc(self.surplus, statistic))
        return statistic, float(special.fdtrc(self.surplus, dof, statistic / self.surplus))

    def facts(self) -> list[tuple[str, str]]:
        own = listing(self.design.names[j] for j in self.columns)
        line = f"{listing(self.instruments.names)}, for {own}"
        if self.surplus:
            statistic, chance = self.overidentification
            line += f"; overidentification {statistic:.2f} on {self.surplus} df, p {pvalue(chance)}"
        return [("Instruments", line)]

    def table(self) -> Table:
        rows = [
            [
                self.design.names[j],
                *(number(f, 3) for f in np.quantile(own, [0, 0.5, 1])),
                self._where_weak(j),
            ]
            for j, (_, own) in self._over_rows.items()
        ]
        if not any(self.design.terms[j].by for j in self.columns):
            return Table("First stage", ["", "F"], [row[:2] for row in rows])
        header = ["", "min F", "median F", "max F", f"under {WEAK_F:g}"]
        return Table("First stage, over the rows", header, rows, (0, 4))

    def checks(self) -> list[Check]:
        least = min(own.min() for _, own in self._over_rows.values())
        advice = "Read the effect only where the instruments are strong. See first_stage()."
        evidence = f"the first stage's F is at least {least:.1f}"
        checks = [Check("instrument strength", not self.cautions(), evidence, advice)]
        if self.surplus:
            chance = self.overidentification[1]
            advice = "One may act on the response directly, or the effect differs between rows."
            evidence = f"the test that the instruments agree has p {pvalue(chance)}"
            checks.append(Check("overidentification", not chance < _DISAGREE, evidence, advice))
        return checks
