"""Networks that were trained before a misplaced signal was moved back for them."""

from typing import Any


def unmoved_unless_stored(module: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`: such a network goes on reading the images as they are."""
    state.setdefault(f"{prefix}shift", 0 * module.shift)
