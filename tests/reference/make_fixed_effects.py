"""Write fixed_effects.json: pyfixest's and linearmodels' fits to `economic_data.panel`.

Run it from the repository's root, in an environment that has both:

    PYTHONPATH=tests python tests/reference/make_fixed_effects.py
"""

import json
from pathlib import Path

import linearmodels
import pyfixest
from economic_data import panel
from linearmodels.iv import IV2SLS

data = panel()
ERRORS = {
    "iid": "iid",
    "HC1": "hetero",
    "unit": {"CRV1": "unit"},
    "state": {"CRV1": "state"},
    "kind": {"CRV1": "kind"},
    "unit+year": {"CRV1": "unit+year"},
}
MODELS = {
    "one": (pyfixest.feols, "y ~ x + w | unit", {}),
    "two": (pyfixest.feols, "y ~ x + w | unit + year", {}),
    "three": (pyfixest.feols, "y ~ x + w | unit + year + kind", {}),
    "weighted": (pyfixest.feols, "y ~ x + w | unit + year", {"weights": "weight"}),
    "instrumented": (pyfixest.feols, "wage ~ w | unit + year | d ~ z1 + z2", {}),
    "poisson": (pyfixest.fepois, "count ~ x + w | unit + year", {"iwls_tol": 1e-12}),
}
found = {"versions": {"pyfixest": pyfixest.__version__, "linearmodels": linearmodels.__version__}}
for name, (fit, formula, options) in MODELS.items():
    for errors, vcov in ERRORS.items():
        # Its default inflates a Poisson likelihood's variances by (n - 1) / (n - k).
        ssc = pyfixest.ssc(k_adj=(name, errors) != ("poisson", "iid"))
        own = fit(formula, data, vcov=vcov, ssc=ssc, fixef_tol=1e-12, **options)
        parts = {"params": own.coef(), "bse": own.se(), "pvalues": own.pvalue()}
        found[f"{name}, {errors}"] = {k: v.to_dict() for k, v in parts.items()} | {
            "nobs": int(own._N)
        }

model = IV2SLS.from_formula("wage ~ 1 + w + [d ~ z1 + z2]", data)
for errors, options in {
    "iid": {"cov_type": "unadjusted", "debiased": True},
    "HC0": {"cov_type": "robust"},
    "HC1": {"cov_type": "robust", "debiased": True},
    "unit": {"cov_type": "clustered", "clusters": data["unit"], "debiased": True},
    "HAC": {"cov_type": "kernel", "bandwidth": 3},
}.items():
    own = model.fit(**options)
    found[f"IV2SLS, {errors}"] = {
        "params": own.params.to_dict(),
        "bse": own.std_errors.to_dict(),
        "first_stage": float(own.first_stage.diagnostics["f.stat"].iloc[0]),
        "sargan": float(own.sargan.stat),
        "wooldridge": float(own.wooldridge_overid.stat),
    }
lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
Path(__file__).with_name("fixed_effects.json").write_text(f"{{\n{lines}\n}}\n")
