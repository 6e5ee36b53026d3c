"""Which column plays which role."""

import re
from collections.abc import Callable, Mapping, Sequence

from eroc_lightning.analysis.estimation import ABOUT_A_PARAMETER, LEVEL, SLICE
from eroc_lightning.errors import InputError, SettingError
from eroc_lightning.tables.columns import Table, column_name, fill, find_table, shown
from eroc_lightning.tables.rows import Source

ROLES = {
    "present": ("truth", "label", "groundtruth", "truthstate", "goldstandard", "diseased"),
    "rating": ("score", "confidence"),
    "utility": (),
    "observer": (),
    "reader": ("readerid", "readername", "rater", "raterid", "radiologist"),
    "modality": ("modalityid", "treatment", "treatmentid"),
    "case": ("caseid", "casename", "casenumber", "caseno"),
    "group": ("groupid", "patient", "patientid", "cluster", "clusterid"),
}
"""Each role's other usual headings, without spaces or punctuation."""
TRIAL_ROLES = {
    "correct": (
        *("correctness", "iscorrect", "wascorrect", "responsecorrect", "answercorrect", "corr"),
        *("ncorrect", "numcorrect", "numbercorrect", "accuracy", "hit", "outcome", "result"),
    ),
    "trials": ("ntrials", "numtrials", "totaltrials", "total"),
    "target": (
        *("correctanswer", "correctresponse", "correctchoice", "correctside", "corrans"),
        *("correctinterval", "signalside", "signalinterval", "signalposition", "signallocation"),
        *("targetside", "targetposition", "targetlocation", "truth"),
    ),
    "chosen": (
        *("choice", "chosenside", "choseninterval", "chosenposition", "chosenlocation"),
        *("selected", "selectedside", "selectedinterval", "response", "answer"),
    ),
    "alternatives": ("nalternatives", "numalternatives"),
    "reader": (*ROLES["reader"], "user", "userid", "observer", "participant", "subject"),
    "modality": (*ROLES["modality"], "condition"),
    "case": (*ROLES["case"], "imageid", "image", "pairid", "pair", "stimulus", "trialid", "trial"),
    "group": ROLES["group"],
}
"""The same for a forced-choice study. An earlier heading is preferred to a later one."""
AREA_ROLES = {
    "aeroc": ("alroc",),
    "auc": ("auroc", "rocauc", "az", "meanauc", "aucmean"),
    "d_prime": ("dprime", "d", "snr", "detectability"),
    "se": ("aucse", "seauc", "stderr", "standarderror"),
}
"""The further roles of a table that states areas in place of ratings."""
LAMBDA = "log_lambda"
OF_THETA = ("estimate", "true", "truth")

Chosen = Mapping[str, str | Sequence[str] | None]


def bare(name: str) -> str:
    """A column's name without punctuation, or a closing remark such as (0-100)."""
    return re.sub(r"[(\[].*[)\]]$|[\W_]", "", name)


class Headings:
    """The usual headings of the `roles`, and before them those that the user has `chosen`.

    `settings` are further roles, such as the dose along which a threshold lies, with their
    headings. "dose" also names a column headed "Dose (mGy)".
    """

    def __init__(
        self,
        chosen: Chosen | None = None,
        roles: Mapping[str, Sequence[str]] = ROLES,
        with_theta: bool = False,
        settings: Mapping[str, str] | None = None,
    ) -> None:
        self.roles, self.with_theta, of_trials = roles, with_theta, "correct" in roles
        self.settings = {role: column_name(name) for role, name in (settings or {}).items()}
        self.value = "correct" if of_trials else "rating"
        """The role of which a wide table has a column for each reader."""
        self.chosen: dict[str, list[str]] = {}
        for given, headings in (chosen or {}).items():
            name = column_name(given)
            role = next((r for r, own in self.roles.items() if bare(name) in (r, *own)), name)
            if role not in self.roles and (of_trials or not _is_ours(role)):
                known = ", ".join(roles if of_trials else [*roles, "estimate_P or true_P"])
                raise SettingError("column", f"has no role {given!r}; use {known}")
            several = [headings or ""] if isinstance(headings, str | None) else headings
            self.chosen.setdefault(role, []).extend(filter(None, map(column_name, several)))
            if len(self.chosen[role]) > 1 and role != self.value:
                raise SettingError("column", f"gives {role} two headings; choose one")
        self.taken = [name for names in self.chosen.values() for name in names]
        if len(set(self.taken)) < len(self.taken):
            raise SettingError("column", "names one heading twice; give each one role")
        if self.chosen.get("reader"):
            self.chosen.setdefault("observer", [])

    def candidates(self, header: Sequence[str], role: str) -> list[str]:
        """The names in `header` that may play `role`. The role's own name rules out the rest."""
        if wanted := self.settings.get(role):
            found = [name for name in header if name and bare(name) == bare(wanted)]
            return [wanted] if wanted in header else found if len(found) == 1 else []
        of_settings = [name for own in self.settings for name in self.candidates(header, own)]
        header = [name for name in header if name not in of_settings]
        if role in self.chosen:
            return [name for name in self.chosen[role] if name in header]
        free = [name for name in dict.fromkeys(header) if name not in self.taken]
        usual = [name for word in (role, *self.roles[role]) for name in free if bare(name) == word]
        return [role] if role in free else usual

    def has(self, roles: Sequence[str], header: Sequence[str]) -> bool:
        named = set(self.taken) <= set(header)
        return named and all(self.candidates(header, role) for role in roles)

    def assign(self, table: Table) -> None:
        """Rename the table's header to roles. A name with none gets a leading ?."""
        roles: dict[str, str] = {}
        for role in dict.fromkeys([*self.roles, *self.chosen, *self.settings]):
            names = self.candidates(table.header, role)
            if len(names) > 1 and role in ("present", self.value):
                if role in self.chosen:
                    continue  # the columns of a wide table
                raise InputError(
                    f"{table.path}: any of {shown(names)} could be the {role} column; choose with "
                    f"--column {role}=HEADING"
                )
            roles |= dict.fromkeys(names[:1], role)
        for i, name in enumerate(table.header):
            if roles.get(name, name) != name:
                table.labels[roles[name]] = table.headings[i]
            ours = _is_ours(name) and name not in self.chosen and self.value == "rating"
            table.header[i] = roles.get(name) or (name if ours or not name else f"?{name}")
        if read := [f"{heading} as {role}" for role, heading in table.labels.items()]:
            table.notes.append(f"Columns read: {', '.join(read)}.")

    def wanted(self, name: str) -> bool:
        of_theta = self.with_theta and name.split("_")[0] in OF_THETA
        return of_theta or name in (*self.roles, *self.settings, LAMBDA)

    def long_table(self, source: Source, required: Callable[[list[str]], bool]) -> Table | None:
        """The table under the first `required` header, with its columns named by role."""
        if not (found := find_table(source, required)):
            return None
        self.assign(found[0])
        table = found[0]

        def optional(name: str) -> bool:
            """Areas need no estimates, so a column of them that cannot be read stops nothing."""
            heading = table.headings[table.header.index(name)]
            return _is_ours(name) and table.header.count(name) == 1 and heading not in table.unfit

        note_unused(fill(*found, lambda name: self.wanted(name) or optional(name)))
        return table


def note_unused(table: Table, used: Sequence[str] = ()) -> None:
    if unused := [name[1:] for name in table.header if name[:1] == "?" and name not in used]:
        table.notes.append(f"Columns not used: {', '.join(unused)}.")
        if not {"case", "group", *AREA_ROLES} & set(table.columns):
            table.notes.append(
                "With no case column, every row counts as an independent case. If an unused column "
                "names cases, readers or patients, give --column ROLE=HEADING."
            )


def _is_ours(name: str) -> bool:
    of_theta = name.split("_")[0] in OF_THETA or name.startswith(ABOUT_A_PARAMETER)
    return of_theta or name in (LAMBDA, "expected_utility", LEVEL, SLICE)
