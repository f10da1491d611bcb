"""Running a study's replications: in parallel, repeatably, and resumably."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, parallel
from joblib import hash as content_hash

from semivary._files import replacing
from semivary._progress import progress_bar
from semivary._threads import one_thread
from semivary._version import __version__
from semivary.errors import (
    SemivaryError,
    check_choice,
    check_count,
    check_jobs,
    held_warnings,
    listing,
)
from semivary.formula.table import as_frame
from semivary.replication.report import ANALYSIS, Replication, tabulate
from semivary.replication.study import Experiment, Measurements, Study

STUDIES = ("homogeneity", "selection", "clustered", "panel", "subgroups")
_FIGURES, _FIGURE_SAMPLES, _QUICK_SAMPLES = "Figures", 100, 3


@dataclass(frozen=True)
class _Task:
    experiment: str
    setting: str
    rep: int
    seed: int


def replicate(
    study: str,
    *,
    quick: bool = False,
    reps: int | None = None,
    only: str | None = None,
    data: Any = None,
    figures: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    verbose: bool = True,
) -> Replication:
    """Rerun a paper's simulations and data analysis, beside its published figures.

    Parameters
    ----------
    study : {"homogeneity", "selection", "clustered", "panel", "subgroups"}
    quick : bool
        Run a few settings a few times, in a minute or two.
    reps : int, optional
        Replications per setting. By default the paper's number, which can take hours.
    only : str, optional
        Run only the parts whose title contains this text. Besides the tables there are
        "Data analysis" and "Figures".
    data : DataFrame, optional
        The application's real data, where it is not bundled; see `semivary.datasets.fetch`.
    figures : str or path, optional
        A folder to write the figures to. Those that summarise a simulation use `reps` samples:
        by default the papers' 100, or 3 in a quick run or beside chosen tables.
    checkpoint : str or path, optional
        The folder in which finished replications are kept, so that the same call resumes after
        an interruption. By default a folder in the user's cache, emptied when the run ends.
    n_jobs : int, optional
        Workers, as in joblib; -1 uses every core. The results do not depend on it. Inside
        ``joblib.parallel_config(backend="dask")`` the work goes to a Dask cluster.
    seed : int
        Each replication's seed derives from this, its setting and its number.
    progress : bool, optional
    verbose : bool
        Whether to print the report.

    Returns
    -------
    Replication
        With the frames `table`, `runs` and `failures`; ``str()`` gives the report.
    """
    check_choice("study", study, STUDIES)
    check_count("seed", seed, 0)
    if reps is not None:
        check_count("reps", reps)
    check_jobs(n_jobs)
    if only is not None and not isinstance(only, str):
        raise SemivaryError(f"only takes a piece of a title, such as 'Table 1', not {only!r}.")
    frame = None if data is None else as_frame(data)
    with held_warnings():  # the report says which data it ran on
        built: Study = importlib.import_module(f"semivary.replication.studies.{study}").build(frame)
        experiments = _chosen(built.experiments, quick, reps, only)
        analysis, drawn = _is_wanted(ANALYSIS, only), _is_wanted(_FIGURES, only)
        if not (experiments or analysis or drawn):
            titles = [*(experiment.title for experiment in built.experiments), ANALYSIS, _FIGURES]
            raise SemivaryError(
                f"No part has {only!r} in its title. They are {listing(map(repr, titles), 12)}."
            )
        if not (experiments or analysis) and figures is None:
            raise SemivaryError("Name a folder for the figures, with figures=.")
        # The findings come first, so that unusable data or an unwritable folder fails at once.
        findings = built.findings() if analysis else ""
        if figures is not None:
            samples = reps or (_FIGURE_SAMPLES if drawn and not quick else _QUICK_SAMPLES)
            _write_figures(built, samples, Path(figures).expanduser())
    # The cache's log is deleted at the end, so a shorter run must not share a paused one's.
    run = (quick, reps, only) if checkpoint is None else ()
    name = f"{study}-{content_hash((__version__, seed, frame, *run))[:12]}.jsonl"
    log = Path(checkpoint or _cache_folder()).expanduser() / name
    records = run_experiments(experiments, seed, log, n_jobs, progress)
    if checkpoint is None:
        log.unlink(missing_ok=True)
    replication = tabulate(built.citation, experiments, records, findings)
    if verbose:
        print(replication)
    return replication


def _cache_folder() -> Path:
    home = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    )
    return Path(home) / "semivary" / "replications"


def _chosen(
    experiments: Sequence[Experiment], quick: bool, reps: int | None, only: str | None
) -> list[Experiment]:
    """The experiments and settings to run, with `reps` set to the number wanted."""
    chosen = []
    for experiment in experiments:
        cells = [cell for cell in experiment.cells if cell.quick or not quick]
        cells = cells or list(experiment.cells[: bool(only)])  # too slow for quick, but asked for
        usual = experiment.quick_reps if quick else experiment.reps
        count = 1 if experiment.reps == 1 else reps or usual
        if cells and _is_wanted(experiment.title, only):
            chosen.append(replace(experiment, cells=cells, reps=count))
    return chosen


def _is_wanted(title: str, only: str | None) -> bool:
    return (only or "").lower() in title.lower()


def _write_figures(study: Study, samples: int, folder: Path) -> None:
    from matplotlib import pyplot

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SemivaryError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for stem, figure in study.figures(samples).items():
        with replacing(folder / f"{stem}.png") as scratch:
            figure.savefig(scratch, dpi=120)
        pyplot.close(figure)


def _seed(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:7], "big")


def _attempt(run: Callable[[int], Measurements], task: _Task) -> dict[str, Any]:
    """Run one replication. A failure is a result too."""
    try:
        with held_warnings(), one_thread():
            measured = run(task.seed)
        values = {way: {name: float(v) for name, v in row.items()} for way, row in measured.items()}
        return vars(task) | {"values": values, "error": None}
    except Exception as error:
        return vars(task) | {"values": {}, "error": f"{type(error).__name__}: {error}"}


def run_experiments(
    experiments: Sequence[Experiment],
    seed: int,
    log: Path,
    n_jobs: int | None,
    progress: bool | None,
) -> list[dict[str, Any]]:
    """Return one record per replication, running those that `log` does not yet hold."""
    runs = {
        _Task(e.title, cell.label, rep, _seed(seed, e.title, cell.label, rep)): cell.run
        for e in experiments
        for cell in e.cells
        for rep in range(e.reps)
    }
    done = _read_log(log)
    waiting = [task for task in runs if task not in done]
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        file = log.open("a", encoding="utf-8")
    except OSError as error:
        raise SemivaryError(
            f"Cannot write to {log.parent}: {error.strerror}. Set checkpoint=."
        ) from None
    streams = parallel.get_active_backend()[0].supports_return_generator
    with file, progress_bar(progress, "replications", total=len(runs)) as bar:
        bar.update(len(runs) - len(waiting))
        workers = Parallel(n_jobs, return_as="generator_unordered" if streams else "list")
        for record in workers(delayed(_attempt)(runs[task], task) for task in waiting):
            done[_task_of(record)] = record
            file.write("\n" + json.dumps(record))
            file.flush()
            bar.update()
    return [done[task] for task in runs]


def _task_of(record: dict[str, Any]) -> _Task:
    return _Task(record["experiment"], record["setting"], record["rep"], record["seed"])


def _read_log(log: Path) -> dict[_Task, dict[str, Any]]:
    """The finished replications. Failed ones, and a line cut off midway, are run again."""
    done = {}
    for line in log.read_text(encoding="utf-8").splitlines() if log.is_file() else []:
        try:
            record = json.loads(line)
            if record["error"] is None:
                done[_task_of(record)] = record
        except (ValueError, KeyError, TypeError):
            continue
    return done
