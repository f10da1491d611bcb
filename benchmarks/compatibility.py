"""Run the whole sweep of tests/sweep.py, and give the table of what works with what.

It lists any faults, and then ends with status 1.
"""

import argparse
import re
import sys
from collections import defaultdict
from pathlib import Path

import matplotlib
from common import table_lines
from tqdm import tqdm

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from sweep import CHOICES, DEFAULTS, Sweep  # noqa: E402

PAGE = ROOT / "docs" / "compatibility.md"


def conflicts(sweep, item):
    """The other choices that this one is refused with, in any model or in those named.

    A model's refusals with one message have one cause, so their choices are pooled: the sweep
    meets only some of the ways to join three. A cause of more choices than that rests on the
    number of rows that they leave, and is no conflict.
    """
    pooled = defaultdict(set)
    for cause, message in sweep.refusals.items():
        model = dict(cause).get("model", "")
        alone = any(sweep.is_refused({("model", model), each}) for each in cause)
        if len(cause) - bool(model) <= 2 and not alone:
            pooled[model, message if model else cause] |= cause
    found = defaultdict(set)
    for (model, _), items in pooled.items():
        if item in items:
            found[model] |= {name for factor, name in items if factor not in ("model", item[0])}
    order = [name for choices in CHOICES.values() for name in choices]
    return "; ".join(
        f"*{model}:* " * bool(model) + ", ".join(sorted(names, key=order.index))
        for model, names in sorted(found.items())
        if names
    )


def table(sweep):
    return [
        {
            "": name,
            **{
                model: "no" if sweep.is_refused({("model", model), (factor, name)}) else "yes"
                for model in CHOICES["model"]
            },
            "Not with": conflicts(sweep, (factor, name)),
        }
        for factor, choices in CHOICES.items()
        for name in choices
        if factor != "model" and name != DEFAULTS[factor]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help=f"put the table in {PAGE.name}")
    given = parser.parse_args()
    matplotlib.use("Agg")
    sweep = Sweep(given.seed)
    with tqdm(total=len(sweep.waiting), unit="pair", disable=None) as bar:
        for _ in sweep.run_all():
            bar.update(bar.total - len(sweep.waiting) - bar.n)
    lines = "".join(f"{line}\n" for line in table_lines(table(sweep)))
    print(lines)
    for cause, message in sweep.refusals.items():
        print(f"refused: {' + '.join(name for _, name in sorted(cause))}: {message}")
    for fault, cases in sweep.faults.items():
        print(f"FAULT in {len(cases)}: {fault}\n    such as {list(cases[0].values())}")
    print(f"{len(sweep.fitted)} cases, {len(sweep.refusals)} refusals, {len(sweep.faults)} faults")
    if given.write:
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(re.sub(r"(?m)(^\|.*\n)+", lambda _: lines, page, count=1), encoding="utf-8")
    sys.exit(bool(sweep.faults))
