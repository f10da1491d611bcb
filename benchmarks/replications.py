"""Rerun the papers' tables, and write them as the pages of docs/replications.

    python benchmarks/replications.py [STUDY ...] [--only PART] [--checkpoint FOLDER] [--jobs N]

With a checkpoint, replications that are done are not run again, so raising a count is cheap.
With --only, the page's other tables stay as they are.
"""

import argparse
from pathlib import Path

import pandas as pd
from common import table_lines

import semivary as sv

SEED = 2027
PAGES = Path(__file__).parents[1] / "docs" / "replications"
#: study: (the page's title, {part: (replications here, the paper's)})
STUDIES = {
    "homogeneity": (
        "Shared curves: Chen, Li, Wei and Zhang (2019)",
        {
            "Tables 1": (100, 500),
            "Tables 4": (100, 500),
            "Table 7": (1, None),
            "Table 8": (200, 200),
            "Prediction, with groups": (50, None),
        },
    ),
    "selection": (
        "Selection: Li, Ke and Zhang (2015)",
        {
            "Tables 1": (100, 1000),
            "Tables 3": (20, 200),
            "Table 5": (100, 100),
            "Section 6": (1, None),
        },
    ),
    "clustered": (
        "Clusters: Sun, Li and Zhang (2012)",
        {"Table 1": (100, 100), "Section 5": (100, 100), "Section 6": (50, None)},
    ),
    "panel": (
        "Panels: Huang, Pei, You and Zhang",
        {"Table 1": (6, 100), "Table 2": (100, 100), "Section 5": (1, None)},
    ),
    "subgroups": (
        "Subgroups: Liu and Lin (2019)",
        {
            "Tables 1": (100, 100),
            "Tables 3": (100, 100),
            "Tables 5": (100, 100),
            "Section 5 with": (20, None),
            "Section 5: car": (1, None),
        },
    ),
}
WAYS = {"published": "published", "paper": "its method", "default": "default"}
OPENING = """\
`semivary replicate {study} --seed {seed}` prints these tables, with every Monte Carlo error and
notes on the differences. A setting has up to three rows: what the paper printed, what its method
gives as implemented here, and what semivary's default gives. [Replication](../replication.md) sums
them up."""
FAILURES = " A replication in which either fit fails is left out of both; the command prints why."


def figure(value, digits=3):
    return "" if pd.isna(value) else f"{float(f'{value:.{digits}g}'):g}"


def rows_of(table):
    """One row for each setting and way, and a last with each measure's largest error."""
    table = table.assign(measure=table["measure"].str.replace("|", "\\|"))
    for setting, own in table.groupby("setting", sort=False):
        failed = own["failed"].iloc[0]
        label = setting + f" ({failed} failed)" * bool(failed)
        for way, name in WAYS.items():
            if own[way].notna().any():
                yield {"Setting": label, "": name} | dict(
                    zip(own["measure"], own[way].map(figure), strict=True)
                )
                label = ""
    errors = table.groupby("measure", sort=False)[["paper_se", "default_se"]].max().max(axis=1)
    if errors.notna().any():
        yield {"Setting": "Largest s.e.", "": ""} | errors.map(lambda e: figure(e, 2)).to_dict()


def sections(study, part, checkpoint, jobs):
    """The text of each of a part's tables, by title."""
    reps, published = STUDIES[study][1][part]
    options = {"checkpoint": checkpoint, "n_jobs": jobs, "seed": SEED, "verbose": False}
    whole = sv.replicate(study, only=part, reps=reps, **options).table
    for experiment, table in whole.groupby("experiment", sort=False):
        about = f"Data: {table['data'].iloc[0].rstrip('.')}."
        about += f" {reps} replications per setting" * (reps > 1)
        about += f"; the paper has {published:,}" if published else ""
        about += "." * (reps > 1)
        about += FAILURES * bool(table["failed"].any())
        yield experiment, "\n".join([about, "", *table_lines(list(rows_of(table)))])


def page(study, only, checkpoint, jobs):
    title, parts = STUDIES[study]
    kept = (PAGES / f"{study}.md").read_text().strip().split("\n\n## ")[1:] if only else []
    tables = dict(section.split("\n\n", 1) for section in kept)
    for part in [only] if only else parts:
        tables.update(sections(study, part, checkpoint, jobs))
    opening = f"# {title}\n\n{OPENING.format(study=study, seed=SEED)}"
    return "\n\n## ".join([opening, *map("\n\n".join, tables.items())]) + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--only", metavar="PART", help="one part of one study, as 'Table 8'")
    parser.add_argument("--checkpoint")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    PAGES.mkdir(exist_ok=True)
    for name in given.studies:
        (PAGES / f"{name}.md").write_text(page(name, given.only, given.checkpoint, given.jobs))
