"""The procedure of Liu and Lin (2019) on the bundled car prices, whose response is continuous."""

from __future__ import annotations

import pandas as pd

from semivary import datasets
from semivary.models.subgroup.model import subgroup_aplm

FORMULA = "np.log(price) ~ cylinders + leather + subgroup(s(mileage))"


def findings() -> str:
    """Search with the make hidden, and set each method's subgroups against it."""
    cars = datasets.load("car_prices")
    model = subgroup_aplm(FORMULA, cars)
    parts = [
        "Data: the bundled prices of 804 used cars, which are not the paper's data. The make is "
        "hidden from both fits."
    ]
    for title, method in (("The paper's method", "fusion"), ("The default", "mixture")):
        results = model.fit(method=method)
        makes = pd.crosstab(results.groups, cars["make"]).to_string()
        parts += [f"{title}:", str(results.summary()), f"Its subgroups, by make:\n{makes}"]
    return "\n\n".join(parts)
