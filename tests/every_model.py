"""One small simulated panel, and a formula of each model that fits it."""

from dataclasses import dataclass, field

from helpers import close, simulate

import semivary as sv

CONSTANTS = " + center(z) + g"
VARYING = "y ~ vc(x + x2, by=u)" + CONSTANTS


def panel(family="gaussian"):
    """Six units at 50 times, with an effect each."""
    data = simulate(300, family, cluster_sd=0.3, n_clusters=6)
    return data.assign(t=data.groupby("id").cumcount())


@dataclass
class Case:
    model: str
    formula: str
    options: dict = field(default_factory=dict)

    def fit(self, data, more="", replace=("", ""), options=None, **arguments):
        """Fit with `more` added to the formula, and one piece of its text replaced."""
        formula = self.formula.replace(*replace) + more
        return getattr(sv, self.model)(formula, data, **arguments).fit(
            **self.options, **options or {}
        )

    @property
    def clusters(self):
        """What to add to the formula for it to have clusters."""
        return "" if "cluster(" in self.formula else " + cluster(id)"


CASES = {
    "spline": Case("vcm", VARYING),
    "kernel": Case("vcm", VARYING, {"smoother": "kernel"}),
    "sparse": Case("sparse_vcm", VARYING),
    "grouped": Case("grouped_vcm", VARYING, {"standardize": True}),
    "panel": Case("panel_vcam", f"y ~ vc(x + s(x2), by=u){CONSTANTS} + cluster(id, time=t)"),
    "subgroup": Case("subgroup_aplm", f"y ~ subgroup(s(u) + x) + x2{CONSTANTS}", {"max_groups": 2}),
}
#: The models that take weights and every family.
GENERAL = ["spline", "kernel", "sparse", "grouped"]


def kinds(results):
    return results.structure.to_csv(index=False)


def same_answer(actual, expected, tolerance=1e-6):
    """Assert that two fits agree in structure, constants and bands."""
    assert kinds(actual) == kinds(expected)
    close(actual.params, expected.params, tolerance)
    close(actual.bse, expected.bse, tolerance)
    columns = ["estimate", "se", "lower", "upper"]
    close(actual.bands()[columns], expected.bands()[columns], tolerance)
