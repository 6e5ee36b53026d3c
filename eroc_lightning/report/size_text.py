"""A planned study's size, for the terminal."""

from typing import Any

from eroc_lightning.report.text import number, printable, table


def size_for_terminal(plan: dict[str, Any]) -> str:
    curve = [[str(point["cases"]), f"{point['power']:.3f}"] for point in plan["power_curve"][::2]]
    panels = [[str(row["readers"]), number(row["cases"], "d")] for row in plan["by_readers"]]
    lines = [_pilot(plan["pilot"]), _goal(plan), _answer(plan)]
    blocks = [
        table([["cases", "power"], *curve]),
        table([["readers", f"cases for {plan['wanted_power']:g}"], *panels]) if panels else "",
        "\n".join(map(printable, filter(None, lines))),
        "\n".join(printable(f"Note: {note}") for note in plan["notes"]),
    ]
    return "\n\n".join(filter(None, blocks))


def _pilot(pilot: dict[str, Any]) -> str:
    readers = f"{pilot['readers']} readers and " * (pilot["readers"] > 1)
    return (
        f"In the pilot, with {readers}{pilot['cases']} cases, {pilot['a']} - {pilot['b']} is "
        f"{pilot['difference']:+.4f}. The plan takes its SE as {pilot['se']:.4f}."
    )


def _goal(plan: dict[str, Any]) -> str:
    a, b, level = plan["pilot"]["a"], plan["pilot"]["b"], f"at level {plan['alpha']:g}"
    if plan["margin"] is None:
        return f"The test is two-sided {level}, for a true difference of {abs(plan['effect']):g}."
    return (
        f"The test is one-sided {level}, that {b} is non-inferior to {a} by a margin of "
        f"{plan['margin']:g}, when {b} - {a} is truly {plan['effect']:g}."
    )


def _answer(plan: dict[str, Any]) -> str:
    if plan["cases"] is None:
        return ""
    readers = f"{plan['readers']} readers and " if plan["readers"] else ""
    groups = f", in {plan['groups']} groups" if plan["groups"] else ""
    return (
        f"{readers}{plan['cases']} cases ({plan['absent']} absent and {plan['present']} present"
        f"{groups}) give a power of {plan['power']:.3f}."
    )
