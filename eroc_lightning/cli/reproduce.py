"""`reproduce`: the paper's five studies, with one table and five figures."""

import argparse
import shlex
import shutil
import time
from pathlib import Path

from eroc_lightning.cli.compose import as_setting, quoted
from eroc_lightning.cli.launch import launch, resume_run
from eroc_lightning.display.text import interval, number, warnings
from eroc_lightning.errors import InputError
from eroc_lightning.learning.ranks import is_first_process
from eroc_lightning.progress import duration, notify
from eroc_lightning.storage import read_json, write_text
from eroc_lightning.studies.folders import RESULTS, RUN, is_finished, read_run

_PRESET = "preset=standard"
# Each study, and the checkpoint that it takes from an earlier one. The posterior network serves
# every utility, and ε only scales the quadratic loss, but l1 needs its own multi-task network.
_STUDIES = {
    "bke": None,
    "lumpy_quadratic200": None,
    "lumpy_quadratic100": "lumpy_quadratic200/checkpoints/last.ckpt",
    "lumpy_l1": "lumpy_quadratic200/checkpoints/posterior.ckpt",
    "clb": None,
}


def reproduce(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "eroc reproduce", description="Run the paper's five studies. Run it again to resume."
    )
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("runs/paper"))
    parser.add_argument("settings", nargs="*", help="for every study, such as preset=smoke")
    options = parser.parse_intermixed_args(arguments)
    folder, start = options.out.absolute(), time.perf_counter()
    # srun and torchrun start this command once for each device; the other copies only train.
    keys = {setting.lstrip("+").partition("=")[0] for setting in options.settings}
    leads = is_first_process(distributed=bool(keys & {"trainer.devices", "trainer.num_nodes"}))
    for study, checkpoint in _STUDIES.items():
        home = folder / study
        if (home / RUN).exists() and _was_begun_with(home, options.settings):
            if leads or not is_finished(home):
                resume_run(home)
        elif is_finished(home):
            raise InputError(f"{folder} holds studies with other settings; choose another --out")
        else:
            settings = [f"experiment={study}", as_setting("chain_cache", folder / "chains")]
            if "preset" not in keys:
                settings.append(_PRESET)
            if checkpoint and (folder / checkpoint).exists():
                settings.append(as_setting("checkpoint", folder / checkpoint))
            notify(f"\n{study}")
            launch([*settings, *options.settings, as_setting("hydra.run.dir", home)])
        for suffix in (".png", ".pdf") if leads else ():
            shutil.copy(folder / study / f"eroc{suffix}", folder / f"{study}{suffix}")
    if not leads:
        return
    shutil.rmtree(folder / "chains", ignore_errors=True)
    command = shlex.join(["python", "-m", "eroc_lightning", "reproduce", *options.settings])
    write_text(folder / "results.md", table := _table(folder, command))
    print(f"\n{table}\nResults: {folder}, after {duration(time.perf_counter() - start)}")


def _was_begun_with(folder: Path, settings: list[str]) -> bool:
    """Whether a study's settings are ours, followed by these of the user's."""
    overrides = read_run(folder)["overrides"]
    ours = max(len(overrides) - len(settings), 0)
    return overrides[ours:] == list(map(quoted, settings)) and all(
        setting.startswith(("experiment=", "chain_cache=", "checkpoint=", _PRESET))
        for setting in overrides[:ours]
    )


def _table(folder: Path, command: str) -> str:
    lines = [
        "| Study | Observer | Paper | Ours | Interval | Seconds |",
        "|---|---|--:|--:|--:|--:|",
    ]
    brackets = [
        "| Study | The ideal observer is at least | And at most | Interval |",
        "|---|--:|--:|--:|",
    ]
    remarks = []
    for study in _STUDIES:
        results = read_json(folder / study / RESULTS)
        for name, entry in results["observers"].items():
            printed = results["config"]["paper_aeroc"].get(name)
            bounds = " to ".join(number(bound, ".3f") for bound in entry["ci"] or [None])
            cells = [
                study,
                f"`{name}`",
                number(printed, ".3f") if printed else "",
                f"{entry['aeroc']:.3f}",
            ]
            lines.append(f"| {' | '.join(cells)} | {bounds} | {entry['seconds']:.0f} |")
        if bracket := results.get("bracket"):
            lower, upper = bracket["lower"], bracket["upper"]
            limits = interval([lower["ci"][0], upper["ci"][1]], ".3f")
            brackets.append(f"| {study} | {lower['aeroc']:.3f} | {upper['aeroc']:.3f} | {limits} |")
        remarks += [f"- {study}, {warning}" for warning in warnings(results)]
    blocks = [lines, brackets, remarks, [f"Made by `{command}`."]]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
