"""The whole flow: check, draw the test images, find the bound, train, observe, report."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from eroc_lightning.analysis.comparison import compare, critical_value, two_alternatives
from eroc_lightning.analysis.ratings import Ratings
from eroc_lightning.devices import device_name
from eroc_lightning.display.text import interval, label, level, printable, sentences
from eroc_lightning.errors import InputError, require_choice
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.observers.ideal import Ceiling, Mcmc
from eroc_lightning.observers.learned import Hybrid
from eroc_lightning.progress import notify
from eroc_lightning.readers.files import write_ratings
from eroc_lightning.storage import write_json
from eroc_lightning.studies import designs
from eroc_lightning.studies.bracket import Bracket, add_bracket
from eroc_lightning.studies.folders import DESIGN, RESULTS, clear_stages, held, versions
from eroc_lightning.studies.lab import Lab
from eroc_lightning.studies.pilot import missed, plan
from eroc_lightning.studies.realism import realism
from eroc_lightning.studies.scoring import (
    Maker,
    Outcome,
    Panel,
    add_standing,
    has_chains,
    observe,
    save_samples,
)
from eroc_lightning.studies.test_sets import TestSet
from eroc_lightning.studies.verdict import (
    answer,
    beaten,
    dependence,
    first_answer,
    opening,
    unrealistic,
)


def _reports() -> Any:
    """Imported late, so that the bound need not wait for matplotlib."""
    return import_module("eroc_lightning.studies.report")


class Study(Panel):
    """Some observers, scored on one test set.

    The constructor only checks that they suit the task, and `run` does the work.

    Args:
        lab: The task, the utility and the settings.
        observers: By name, an observer's class, or any callable that makes an observer from a lab.
            Use `functools.partial` to give one its settings.
        test_size: How many test images of each class to draw.
        test_set: An .npz file with `images`, `present` and `theta`, to test on instead.
        confidence: Of the intervals.
        bracket: How to find the two limits on the ideal observer's area.
        objective: The observer that judges a design. By default the ideal one, or else the first.

    Example:
        This signal has a d′ of 0.5 · 2 · √π = 1.77, and so an ideal AUC of about 0.9.

        >>> import eroc_lightning as eroc
        >>> signal = eroc.GaussianSignal(amplitude=0.5, width=2, location=(8, 8))
        >>> task = eroc.SimulatedTask(
        ...     eroc.System((16, 16)), signal, eroc.KnownBackground(), eroc.GaussianNoise(1)
        ... )
        >>> study = eroc.Study(eroc.Lab(task, eroc.UnitUtility()), {"ideal": eroc.Analytic})
        >>> round(study.run()["observers"]["ideal"]["auc"], 1)
        0.9
    """

    def __init__(
        self,
        lab: Lab,
        observers: Mapping[str, Maker],
        test_size: int = 1000,
        test_set: str | Path | None = None,
        confidence: float = 0.9,
        bracket: Bracket | None = None,
        objective: str | None = None,
    ) -> None:
        critical_value(confidence)
        super().__init__(lab, observers, test_size, test_set)
        self.confidence, self.bracket = confidence, bracket or Bracket()
        self.realism: dict[str, Any] | None = None
        self.pilot: dict[str, Any] | None = None
        require_choice((None, *observers), objective=objective)
        families = {name: own[0].family for name, own in self.observers.items()}
        self.makers, self.objective = observers, designs.objective_of(families, objective)
        if self.given and lab.learned:
            raise InputError("test_set holds another system's images than the learned one; drop it")
        # A study with no bound still gets a ceiling, where that is cheap.
        cheap = (acquisition := lab.task.offer("acquisition")) and acquisition.gaussian
        unbounded = cheap and not self.given and not {"bound", "ceiling"} & set(self.families)
        self.ceiling = None
        with suppress(InputError):  # nobody asked for it, so it must not stop the study
            self.ceiling = Ceiling.on_own_grid(lab) if unbounded else None

    def run(self, record: Mapping[str, Any] | None = None, report: bool = True) -> dict[str, Any]:
        """Train what is needed, rate the test images, and write the results to the lab's folder.

        Args:
            record: More keys to store with the results.
            report: Whether to draw report.html and its figures.

        Returns:
            What results.json holds. Under `observers`, each name has its `aeroc`, `se` and `ci`.
        """
        if not is_first_process(self.lab.training.distributed):
            self._train()  # the other processes of DDP are there for nothing else
            return {}
        with held(self.lab.path):
            if (self.lab.path / RESULTS).exists():
                raise InputError(f"{self.lab.path} already holds results; use another folder")
            if self.lab.training.distributed:  # the other processes would wait for any chains
                self._train()
            with self._piloted():
                results = self._run(dict(record or {}))
            if report:
                _reports().write_run_report(self.lab.path)
            else:  # any page is one that was drawn before the training
                (self.lab.path / "report.html").unlink(missing_ok=True)
            return results

    @contextmanager
    def _piloted(self) -> Iterator[None]:
        """With the lengths of chains that a pilot chooses, if the bracket asks for a `gap`."""
        lab, settings = self.lab, (self.lab.sampler, self.bracket)
        bracketed = self.test_size > 1 and not self.given and set(self.families) != {"ceiling"}
        if self.bracket.gap and bracketed and has_chains(lab) and not lab.task.offer("gaussian"):
            size = self.bracket.size_for(lab.task, self.test_size)
            chained = any(isinstance(own[0], Mcmc | Hybrid) for own in self.observers.values())
            rated = [self.test_size] if chained else []
            if "bound" not in self.families:  # `mcmc` then rates the bracket's images
                rated.append(size)
            lab.sampler, self.bracket, self.pilot = plan(lab, self.bracket, size, rated)
            lab.raw.sampler = lab.sampler
        try:
            yield
        finally:
            lab.sampler, self.bracket = settings
            if self.pilot:
                lab.raw.sampler = lab.sampler

    def _run(self, record: dict[str, Any]) -> dict[str, Any]:
        lab = self.lab
        self.realism = realism(lab, self.confidence) if lab.task.offer("reference") else None
        tests = self.test_sets(lab.stages, backgrounds=bool(self.ceiling))
        outcomes: dict[str, Outcome] = {}
        try:
            if not lab.training.distributed:  # or its training is already done
                with self._in_turn(tests):
                    self._first_answer(tests[0])
                    self._answer_early(outcomes, tests)
            self._train()
            # Networks first: `hybrid` reuses their answers, but its workers would keep their own.
            rest = sorted(self.observers, key=lambda n: self.observers[n][0].workers == "processes")
            with self._in_turn(tests):
                self._observe(rest, outcomes, tests)
                outcomes = {name: outcomes[name] for name in self.observers}
                results = self._results(outcomes, tests) | record
            if lab.learned:
                results["design"] = self._judge_design(outcomes[self.objective].ratings)
                write_json(lab.path / DESIGN, results["design"])
        except KeyboardInterrupt as stop:
            if outcomes:
                stop.add_note(f"Finished so far: {'; '.join(map(self._area, outcomes.items()))}.")
            raise
        write_ratings(lab.path / "ratings.csv", {n: o.ratings for n, o in outcomes.items()})
        save_samples(lab.path / "samples.npz", lab.task, tests[0], outcomes)
        write_json(lab.path / RESULTS, results)
        clear_stages(lab.path)
        return results

    def _in_turn(self, tests: list[TestSet]) -> AbstractContextManager[None]:
        """Jobs that run side by side on the same images wait for the first one's chains."""
        common = self.lab.common
        return held(common / tests[0].digest, wait=True) if common else nullcontext()

    def _judge_design(self, ratings: Ratings) -> dict[str, Any]:
        """The learned system against the one that it started from, on the same cases."""
        lab, name = self.lab, self.objective
        start = replace(lab, task=lab.learned.start, folder=lab.stages / "start")
        panel = Panel(start, {name: self.makers[name]}, self.test_size, None)
        before = observe(
            name, panel.observers[name], panel.test_sets(start.stages), self.confidence
        )
        pairs = (
            (designs.values_of(lab.task), ratings),
            (designs.values_of(start.task), before.ratings),
        )
        notes = [f"With the starting design, {name}: {line}" for line in before.summary["warnings"]]
        if self.observers[name][0].family != "bound":
            notes.append(f"{name} is not the ideal observer, whose verdict may differ.")
        more = {"observer": name, "losses": lab.learned.losses, "notes": notes}
        return designs.verdict(*pairs, self.confidence) | more

    def _train(self) -> None:
        for kind in sorted(self.networks):  # "multitask" first, as it holds the other
            for observer, *_ in self.observers.values():
                if observer.network_kind == kind:
                    observer.lab.network(kind)

    def _first_answer(self, test: TestSet) -> None:
        """Give the bound from the first block of images. Its chains and paths serve again later."""
        name = self.families.get("bound")
        if name and test.first and self.bracket.size != 0:
            block = test.blocks[:1]
            outcome = observe(name, self.observers[name], block, self.confidence)
            notify(sentences(first_answer(self._results({name: outcome}, block), test.first)))

    def _answer_early(self, outcomes: dict[str, Outcome], tests: list[TestSet]) -> None:
        """Run the observers that need no training, the bound first. If training is still to come,
        say what they show, and leave a report of it."""
        ready = {name: own[0] for name, own in self.observers.items() if not own[0].network_kind}
        self._observe(sorted(ready, key=lambda n: ready[n].family != "bound"), outcomes, tests)
        bounded = any(observer.family == "bound" for observer in ready.values())
        if self.networks and (bounded or (ready and self.bracket.blind)):
            results = self._results(outcomes, tests)
            _reports().write_unfinished_report(
                self.lab.path, results, {n: o.ratings for n, o in outcomes.items()}
            )
            notify(sentences(opening(results)[1:]))
            notify(f"Training comes next. The report so far: {self.lab.path / 'report.html'}")

    def _observe(
        self, names: Iterable[str], outcomes: dict[str, Outcome], tests: list[TestSet]
    ) -> None:
        for name in (name for name in names if name not in outcomes):
            outcomes[name] = observe(
                name, self.observers[name], tests, self.confidence, resumable=True
            )
            notify(self._area((name, outcomes[name])))

    def _area(self, named: tuple[str, Outcome]) -> str:
        name, outcome = named
        results = compare({name: outcome.ratings}, self.confidence)
        entry = results["observers"][name] | outcome.summary
        limits = f"{level(results)} {interval(entry['ci'], '.3f')}"
        warned = ", with a warning" if entry["warnings"] else ""
        return printable(f"{label(name, entry)}: AEROC {entry['aeroc']:.3f} ({limits}){warned}")

    def _results(self, outcomes: Mapping[str, Outcome], tests: list[TestSet]) -> dict[str, Any]:
        lab, task = self.lab, self.lab.task
        ratings = {name: outcome.ratings for name, outcome in outcomes.items()}
        results = compare(ratings, self.confidence)
        for name, outcome in outcomes.items():
            results["observers"][name] |= outcome.summary
            results["observers"][name]["2afc"] = two_alternatives(outcome.ratings, self.confidence)
            for parameter, found in results["observers"][name]["estimation"].items():
                found["unit"] = found["unit"] or task.signal.units[parameter] or None
        results["notes"] += lab.utility.notes(task.signal.names)
        if len(self.folds) > 1:
            results["notes"].append(
                f"Observers that learn were cross-validated over {len(self.folds)} folds."
            )
        simulated = task.offer("acquisition") is not None
        if simulated or not self.given:
            results["notes"] += task.notes(0 if self.given else sum(len(t.case) for t in tests))
        if doubt := getattr(task, "spectrum_doubt", None):
            ends = {"d_prime": doubt.figure, "range": [doubt.low, doubt.high]}
            results["noise_spectrum"] = ends | {"settings": doubt.settings}
        results["warnings"] = task.warnings() + dependence(
            ratings, bool(self.given) or not simulated
        )
        if self.realism:
            results["realism"] = self.realism
            results["warnings"] += unrealistic(self.realism)
        observers = {name: self.observers[name][0] for name in outcomes}
        observations = {name: outcome.observation for name, outcome in outcomes.items()}
        add_bracket(
            results, lab, self.bracket, None if self.given else tests[0], observers, observations
        )
        if self.pilot and "bracket" in results:
            results["bracket"]["pilot"] = self.pilot
            results["notes"] += missed(self.bracket, results["bracket"])
        add_standing(results, observers)
        ceiling = self._unasked_ceiling(ratings, tests, results["notes"])
        return results | {
            "task": f"Find {task}. The utility is {lab.utility}.",
            "answer": answer(results, ceiling, bool(task.process), bool(task.offer("latent"))),
            "pixel_size": task.system.millimetres,
            "device": device_name(lab.device),
            "training": lab.training_records(),
            "versions": versions(),
        }

    def _unasked_ceiling(
        self, ratings: Mapping[str, Ratings], tests: list[TestSet], notes: list[str]
    ) -> dict[str, Any] | None:
        """Its entry; or a note, if it fails a check or is beaten and so is no upper limit."""
        if not self.ceiling:
            return None
        outcome = observe("ceiling", [self.ceiling], tests, self.confidence, resumable=True)
        together = compare({"": outcome.ratings, **ratings}, self.confidence)
        if outcome.summary["warnings"] or beaten(together, "", list(ratings)):
            notes.append(
                "No upper limit is given, because the ceiling did not pass its checks. Add ceiling "
                "to the observers to see it and its warnings."
            )
            return None
        return together["observers"][""] | outcome.summary
