"""report.html: one self-contained page for a run, a sweep or a search."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader

from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.display import figures, text
from eroc_lightning.display.inputs import priors_figure, rival_figure, system_caption, system_figure
from eroc_lightning.errors import InputError
from eroc_lightning.readers.files import damaged_in_run, ratings_of_run
from eroc_lightning.storage import read_json, require_format, write_json, write_text
from eroc_lightning.studies import design_figures, designs, sweeps
from eroc_lightning.studies.folders import (
    DESIGN,
    RESULTS,
    SAMPLES_FORMAT,
    SEARCH,
    SWEEP,
    THRESHOLD,
    TRIAL,
    clear_stages,
    held,
    read_sweep,
)
from eroc_lightning.studies.search import search_figure, search_rows, search_verdict, write_trials
from eroc_lightning.studies.thresholds import of_sweep, question_of, search_of
from eroc_lightning.studies.verdict import check_rows, opening
from eroc_lightning.tables.columns import write_csv
from eroc_lightning.thresholds import figures as threshold_figures
from eroc_lightning.thresholds import text as threshold_text
from eroc_lightning.thresholds.detectability import index_caption, index_rows

_UNFINISHED = "EROC study (unfinished)"


class Section(NamedTuple):
    title: str
    caption: str = ""
    image: str = ""
    rows: text.Rows | None = None
    items: list[str] | None = None
    code: str = ""


def _write(
    folder: Path, title: str, warnings: list[str], sections: list[Section], **more: Any
) -> None:
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    page = environment.get_template("page.html")
    write_text(
        folder / "report.html",
        page.render(title=title, warnings=warnings, sections=sections, **more),
    )


def _read_results(folder: Path) -> dict[str, Any]:
    return read_json(folder / RESULTS, "observers", "confidence", "training", "versions")


def _read_samples(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / "samples.npz").exists():
        return None
    try:
        with path.open("rb") as file:
            samples = dict(np.load(file, allow_pickle=False))
        version = int(samples["format"])
    except Exception:  # NumPy, zipfile and zlib each have their own
        raise damaged_in_run(path) from None
    require_format(path, version, SAMPLES_FORMAT)
    return samples


def _run_sections(
    results: dict[str, Any], ratings: Mapping[str, Ratings], folder: Path | None = None
) -> list[Section]:
    """A finished run has a `folder`, which holds its samples and gets its figures."""

    def drawn(figure: Any, name: str, png: bool = False) -> str:
        return figures.publish(figure, folder and folder / name, png)

    level = f"{100 * results['confidence']:g}%"
    first = next(iter(results["observers"].values()))
    answer = opening(results)
    sections = [Section("Answer", items=answer)] if answer else []
    if design := results.get("design"):
        image = drawn(design_figures.learned_figure(design), "design", png=True)
        caption = "A network guided the training, and has no part in the verdict."
        sections.append(Section("The design", caption, image, items=designs.sentences(design)))
    sections.append(
        Section(
            "EROC curves",
            f"{first['absent']} signal-absent and {first['present']} signal-present images. Bands "
            f"are pointwise {level} intervals. AEROC is the area under an observer's curve, and SE "
            "its standard error. AUC and d' score detection alone. Seconds include the training "
            "and chains that each observer needs, even where observers share them.",
            drawn(figures.eroc_figure(ratings, results), "eroc", png=True),
            text.observer_rows(results),
            results["notes"],
        )
    )
    if "history" in (bracket := results.get("bracket", {})):
        caption = (
            "A chain that starts at an image's true background and signal knows more than any "
            "observer, so it gives an upper limit at every length. It forgets the truth as it "
            "runs, and the limit falls towards the ideal area. The lower limit is a real "
            f"observer's area, scored by the same chains. Both come from {bracket['size']} images "
            "of each class, as does the column above that says how near to ideal each observer is."
        )
        image = drawn(figures.bracket_figure(bracket), "bracket")
        sections.append(Section("The bracket", caption, image))
    if results["differences"]:
        caption = (
            "All observers saw the same images. p is two-sided and not corrected for multiplicity."
        )
        sections.append(Section("Paired differences", caption, rows=text.difference_rows(results)))
    if rows := text.estimation_rows(results):
        caption = (
            f"{text.estimated_over(results)} Bias is the mean of estimate less truth, and RMSE the "
            f"root of its mean square. Coverage is how often an observer's {level} credible "
            "intervals hold the truth. Lines show the mean estimate (left) and the RMSE (right). "
            "An estimate that leans towards the prior has no bias overall, but a line flatter than "
            "the diagonal."
        )
        image = drawn(figures.estimates_figure(ratings), "estimates")
        sections.append(Section("Estimates", caption, image, rows))
    if "2afc" in first:
        caption = (
            "The share of trials in which each observer would pick the image with the signal, out "
            "of two. It is the AUC, and can be set beside people's results in such trials."
        )
        rows = text.two_alternative_rows(results)
        sections.append(Section("Forced choice (2AFC)", caption, rows=rows))
    if checks := check_rows(results):
        caption = (
            "R-hat near 1 means that independent chains agree. A calibration check passes within "
            "three standard errors; an ideal observer must pass, but passing does not make one. "
            "Where the variance of U(g) is small, rating by Λ·U gains little over Λ alone."
        )
        sections.append(Section("Checks", caption, rows=checks))
    if samples := folder and _read_samples(folder):
        if "noise_std" in samples:
            image = drawn(system_figure(samples), "system")
            sections.append(Section("The system, as it was read", system_caption(samples), image))
        if "rival" in samples:
            caption = (
                "The absent images hold the rival in place of the signal. Each is drawn at its "
                "typical parameters, with the system's blur but no operator, background or noise."
            )
            image = drawn(rival_figure(samples), "rival")
            sections.append(Section("The signal and its rival", caption, image))
        if "across" in samples:
            caption = (
                "Each row varies one parameter, and holds the others at their means. The signal "
                "has the system's blur, but no operator, background or noise."
            )
            image = drawn(priors_figure(samples), "priors")
            sections.append(Section("The signal across its priors", caption, image))
        figure = figures.samples_figure(samples, list(results["observers"]))
        caption = (
            "The first test images that hold the signal. Any panels below them show which values "
            "of θ each observer thinks likely. A map covers only the places that the signal can "
            "have, and shows the square root of the probability. A circle or a black line is the "
            "truth, and a cross is the estimate."
        )
        if "centres" in samples:
            caption += " Each volume is cut in three planes through its signal."
        sections.append(Section("Sample images", caption, drawn(figure, "samples")))
    if results["training"]:
        image = drawn(figures.training_figure(results["training"]), "training")
        sections.append(Section("Training", text.training(results["training"]), image))
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    versions += f"; on {results['device']}" if "device" in results else ""
    command = results.get("command", "This study was run from Python.")
    return [*sections, Section("To repeat this run", versions, code=command)]


def _sections_in(folder: Path, results: dict[str, Any]) -> list[Section]:
    return _run_sections(results, ratings_of_run(folder, results), folder)


def write_run_report(folder: Path) -> None:
    results = _read_results(folder)
    if "TensorBoardLogger" in str(results.get("config", {}).get("logger")):
        from eroc_lightning.studies.hparams import write_hparams  # TensorBoard is slow to import

        write_hparams(folder, results)
    with figures.styled():
        _write(folder, "EROC study", text.warnings(results), _sections_in(folder, results))


def finish_run(folder: Path) -> bool:
    """Check the files of a run that has its results, and draw its report if it was stopped first.

    Returns whether it was. The page is the last file that a run writes.
    """
    if (folder / TRIAL).exists():
        return False
    ratings_of_run(folder, _read_results(folder))
    _read_samples(folder)
    page = (folder / "report.html").read_bytes() if (folder / "report.html").exists() else b""
    if b"</html>" in page and f"<title>{_UNFINISHED}".encode() not in page:
        return False
    with held(folder):
        clear_stages(folder)
        write_run_report(folder)
    return True


def write_unfinished_report(
    folder: Path, results: dict[str, Any], ratings: Mapping[str, Ratings]
) -> None:
    """What a run knows so far. Its figures get no files."""
    warnings = ["This run is unfinished: its networks are still to come.", *text.warnings(results)]
    with figures.styled():
        _write(folder, _UNFINISHED, warnings, _run_sections(results, ratings)[:-1])


def write_sweep_report(folder: Path) -> tuple[str, bool]:
    """Returns the summary for a terminal, and whether every job succeeded."""
    repeat = Section("To repeat this sweep", code=read_sweep(folder)["command"])
    with figures.styled():
        if (folder / SEARCH).exists():
            return _search_report(folder, repeat)
        if "design_search" in read_sweep(folder):
            return _design_report(folder, repeat)
        return (_threshold_search_report if search_of(folder) else _grid_report)(folder, repeat)


def _search_report(folder: Path, repeat: Section) -> tuple[str, bool]:
    search = read_json(folder / SEARCH, "trials")
    image = figures.publish(search_figure(search), folder / "search", png=True)
    rows, verdict = search_rows(search), search_verdict(search)
    write_trials(folder, search)
    losses = Section("Validation losses", verdict, image, rows)
    _write(folder, "Capacity search", [], [losses, repeat])
    return f"{text.table(rows)}\n\n{verdict}", search["shared_layers"] is not None


def _design_report(folder: Path, repeat: Section) -> tuple[str, bool]:
    """The search has succeeded if it has an answer, though some designs may have failed."""
    if not (folder / DESIGN).exists():
        return "The search has not finished.", False
    design = read_json(folder / DESIGN, "best", "points")
    answer, rows = designs.sentences(design), designs.search_rows(design)
    image = figures.publish(design_figures.search_figure(design), folder / "design", png=True)
    caption = (
        "Designs with as many images share them, so each is paired with the best, and the bars are "
        "one standard error of that difference. These areas chose the best design, so they flatter "
        f"it. Those of the answer do not. Job {design['job']} has a report on that design."
    )
    sections = [Section("Answer", items=answer), Section("The search", caption, image, rows)]
    _write(folder, "Design search", design["warnings"], [*sections, repeat])
    warnings = text.sentences(design["warnings"], "Warning: ")
    return text.paragraphs(text.table(rows), text.sentences(answer), warnings), True


def _grid_report(folder: Path, repeat: Section) -> tuple[str, bool]:
    summary, points = sweeps.summarise(folder), []
    rows, remarks = sweeps.summary_rows(summary), sweeps.summary_remarks(summary)
    image = figures.publish(sweeps.summary_figure(summary), folder / "summary", png=True)
    caption = (
        "Jobs of one seed share their random draws. So how far an area lies below that observer's "
        "best is a paired difference, and more precise than the intervals suggest. The best job "
        "was picked after seeing the results, and p allows for that."
    )
    for job, row in {row["job"]: row for row in summary.jobs if row["status"] == "ok"}.items():
        sections = _sections_in(folder / job, _read_results(folder / job))
        points.append((f"Job {job}: {row['title']}", sections))
    areas = Section("AEROC", caption, image, rows)
    found = _thresholds_of_sweep(folder)
    _write(folder, "EROC sweep", remarks, [*found.sections[:2], areas, repeat], points=points)
    shown = "\n".join([text.table(rows), *map(text.printable, remarks)])
    return text.paragraphs(shown, found.answer), not summary.failures


class _Thresholds(NamedTuple):
    """The `sections` of a page: the answer, the figure, and the points."""

    sections: list[Section]
    answer: str = ""
    results: dict[str, Any] | None = None


def _thresholds_of_sweep(folder: Path) -> _Thresholds:
    if not (question := question_of(folder)):
        return _Thresholds([])
    try:
        return _thresholds(folder, of_sweep(folder, question))
    except InputError as error:  # the jobs are still worth their report
        words = f"There is no threshold: {error}."
        return _Thresholds([Section("Thresholds", items=[words])], text.printable(words))


def _thresholds(folder: Path, results: dict[str, Any]) -> _Thresholds:
    """Also writes threshold.json, the CSV file and the figure."""
    write_json(folder / THRESHOLD, results)
    threshold_text.write_table(folder / "threshold.csv", results)
    figure = threshold_figures.threshold_figure(results)
    image = figures.publish(figure, folder / "threshold", png=True)
    caption = f"{threshold_figures.CAPTION} {threshold_text.caption(results)}"
    sections = [
        Section("Thresholds", items=threshold_text.sentences(results)),
        Section("Curves", caption, image, items=results["notes"]),
        Section("Points", rows=threshold_text.rows(results)),
    ]
    return _Thresholds(sections, threshold_text.answer(results), results)


def _threshold_search_report(folder: Path, repeat: Section) -> tuple[str, bool]:
    """Each job has a report of its own, and the points of a search are too many to repeat here."""
    failures, found = sweeps.summarise(folder).failures, _thresholds_of_sweep(folder)
    warnings = [f"job {row['job']} failed: {row['message']}" for row in failures]
    shown = text.paragraphs(text.sentences(warnings), found.answer)
    if found.results:
        warnings += threshold_text.warnings(found.results)
        shown = threshold_text.for_terminal(found.results)
    _write(folder, "Threshold search", warnings, [*found.sections, repeat])
    return shown, not failures


def write_threshold_report(folder: Path, results: dict[str, Any]) -> None:
    with figures.styled():
        sections = _thresholds(folder, results).sections
        _write(folder, "Thresholds", threshold_text.warnings(results), sections)


def write_index_report(folder: Path, results: dict[str, Any]) -> None:
    """Of `detectability`, with its JSON and CSV files and its figure."""
    rows = results["indices"]
    write_json(folder / "detectability.json", results)
    write_csv(folder / "detectability.csv", list(rows[0]), (list(row.values()) for row in rows))
    with figures.styled():
        figure = threshold_figures.detectability_figure(results)
        image = figures.publish(figure, folder / "detectability", png=True)
    section = Section("d'", index_caption(results), image, index_rows(results), results["notes"])
    _write(folder, "Detectability index", [], [section])


def write_report(folder: Path) -> None:
    """Rebuild the report and figures of a run or a sweep from what its folder stores."""
    if (folder / SWEEP).exists():
        write_sweep_report(folder)
    elif (folder / RESULTS).exists() and "training" in read_json(folder / RESULTS):
        write_run_report(folder)
    else:
        raise InputError(
            f"{folder} holds no finished run or sweep; name the folder that one printed"
        )
