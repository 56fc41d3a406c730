"""The verdict in a student's words, made from a status and the fields of a certificate."""

import math
import re

from eqlib.verify.certificate import Certificate
from eqlib.verify.crosscheck import CrossCheck

_UNSOLVED = {
    "infeasible": "the demands and limits cannot all be met at once",
    "unbounded": "somebody can gain without limit",
    "cycled": "the agents' best responses go round in a circle",
    "limit": "the search ran out of time or steps",
    "stationary": "the point found is no equilibrium, as somebody can still do better",
}
_COMPONENT = re.compile(r"'((?:\w+(?:\[[^\]]*\])?\.)*\w+\[[^\]]*\](?:\.\w+)*)'")


def amount(value: float) -> str:
    """A number for a sentence: four digits or more, and no exponent or rounding noise."""
    if not math.isfinite(value):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0.0:.4g}"


def opening(status: str, certificate: Certificate | None, gap: float | None = None) -> str:
    """`gap` is a leader's distance to its bound, as a share of its objective."""
    near = ""
    if gap is not None and math.isfinite(gap) and certificate and gap > 10 * certificate.tolerance:
        near = f"{100 * gap:.2g}%" if gap < 0.995 else f"{100 * gap:,.0f}%"
    if status != "solved":
        found = ""
        if status == "limit" and gap is not None and math.isfinite(gap):
            found = f", and the leader may be able to do up to {amount(100 * gap)}% better"
        return f"Not solved ({status}): {_UNSOLVED.get(status, 'no equilibrium was found')}{found}."
    if certificate is None:
        return "Solved."
    if not certificate.gains:
        return "Solved: a separate check shows that every condition holds."
    if certificate.scope == "global":
        margin = f" more than {near}" if near else ""
        return f"Solved: a separate check proves that nobody can do{margin} better by acting alone."
    rest = (
        f"a large one might give the leader up to {near} more"
        if near
        else "large ones were not ruled out"
    )
    return f"Solved locally: nobody can do better by a small change alone, but {rest}."


def mixed_opening(certificate: Certificate, gap: float) -> str:
    """`gap` is the largest gain that is left, as a share of that agent's expected objective."""
    margin = f" more than {100 * gap:.2g}%" if gap > certificate.tolerance else ""
    if certificate.scope == "global":
        return (
            f"Solved in mixed strategies: a separate check proves that nobody can expect to do"
            f"{margin} better by acting alone."
        )
    return f"Solved in mixed strategies, locally: no move was found that does{margin} better."


def against_the_planner(check: CrossCheck) -> str:
    if check.agrees:
        return "A central planner, solved separately, reaches the same welfare."
    if math.isnan(check.welfare_gap):
        return "No comparison with a central planner could be made."
    if check.same_welfare or abs(check.welfare_gap) <= 1e-6 * abs(check.planner_welfare):
        return "A central planner reaches the same welfare, at other prices."
    if check.welfare_gap < 0:
        return "The search for a central plan found none that is as good as this outcome."
    return f"A central planner would raise welfare by {amount(check.welfare_gap)}."


def without_code(text: str) -> str:
    """For those who never see a study's model: 'gas.flow['p1',3]' becomes gas flow (p1, 3)."""

    def spelt(found: re.Match[str]) -> str:
        parts = re.findall(r"(\w+)(?:\[([^\]]*)\])?", found[1])
        return " ".join(
            (name.replace("_", " ") if len(parts) > 1 else name)
            + (f" ({index.replace(chr(39), '').replace(',', ', ')})" if index else "")
            for name, index in parts
        )

    return _COMPONENT.sub(spelt, text)
