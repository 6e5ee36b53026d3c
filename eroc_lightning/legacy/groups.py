"""Config groups called `network` and `trainer`, which users added before we had any.

They wrote `+network=mine`, or `/network: mine` in an experiment's defaults. Hydra would now find
two choices for one group, so ours, which changes no value, is taken out.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

from eroc_lightning.cli.compose import chosen_files

WITHOUT_OURS = ("~network=compact", "~trainer=default")


def making_room(settings: Sequence[str], flags: Mapping[str, str]) -> list[str]:
    """Those of `WITHOUT_OURS` that these settings need."""
    if not (flags or any(own.startswith(("+network=", "+trainer=")) for own in settings)):
        return []
    first_job = [re.sub(r"^([^=]+=[\w./-]+),.*", r"\1", own) for own in settings]
    fewest_first = (list(own) for n in range(3) for own in combinations(WITHOUT_OURS, n))
    return next((own for own in fewest_first if chosen_files([*own, *first_job], flags)), [])
