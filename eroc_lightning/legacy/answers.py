"""The `answer` in the results.json of earlier releases."""

from typing import Any


def stored_answer(results: dict[str, Any]) -> dict[str, Any] | None:
    """The first release stored none, and the second did not say whether the task has a stage.
    Only the task's words said whether a generator made the backgrounds."""
    if "answer" not in results:
        return None
    staged = any(entry.get("reads") == "images" for entry in results["observers"].values())
    generated = "a generator's backgrounds" in results.get("task", "")
    return {"staged": staged, "generated": generated} | results["answer"]
