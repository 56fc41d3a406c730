"""A MATPOWER file as a case's tables: `buses`, `lines`, `generators`, `links` and `power_loads`."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from eqlib import InputError
from eqlib.cases import Fault, Power, Record, Settings, beside, cell_text, note, raise_faults
from eqmodels.networks.mfile import COLUMN, COLUMN_NAMES, MatpowerFile, read_matpower

_LAST_NEEDED = {"bus": "GS", "gen": "PMIN", "branch": "BR_STATUS", "gencost": "NCOST"}
_ISOLATED, _PIECEWISE, _POLYNOMIAL = 4, 1, 2
# Per unit. A pure resistance carries next to nothing under PGLib's rule, but limits its angle.
_OPEN = 1e6
_DC_LINE_COLUMNS = len(COLUMN_NAMES["dcline"].split())
_COST_COLUMNS = ("cost_fixed", "cost", "cost_quadratic", "cost_cubic")
_EXTENSIONS = {
    "if": " (interface limits)",
    "reserves": " (zonal reserves)",
    "softlims": " (soft limits)",
}
# Areas, and what MATPOWER adds to a solved case.
_WITHOUT_EFFECT = {"areas", "f", "et", "success", "iterations"}


class GridSettings(Settings):
    """`grid` names a MATPOWER file beside the case, whose rows join the case's own.

    A branch's susceptance is 1 / (x tap), with its shift, under the rule "matpower", and
    x / (r^2 + x^2), without taps or shifts, under "pglib".
    """

    grid: str | None = None
    susceptance: Literal["matpower", "pglib"] = "matpower"
    base_power: Power = Field(100.0, gt=0)


def import_grid(
    folder: Path, settings: GridSettings, with_zones: bool = False
) -> dict[str, list[Record]]:
    """For `Schema.imports`. Row k of mpc.gen becomes gk, of mpc.branch lk, of mpc.dcline dck."""
    if settings.grid is None:
        return {}
    file = read_matpower(beside(folder, settings.grid))
    _check_fields(file)
    for name in sorted(file.skipped - _WITHOUT_EFFECT):
        note(f"{file.name}: mpc.{name}{_EXTENSIONS.get(name, '')} is not read, and has no effect.")
    buses = list(_rows(file, "bus"))
    off = {bus["BUS_I"] for _, _, bus in buses if bus["BUS_TYPE"] == _ISOLATED}
    live = [
        (line, cell_text(bus["BUS_I"]), bus) for _, line, bus in buses if bus["BUS_I"] not in off
    ]
    faults: list[Fault] = []
    tables = {
        "buses": [Record(file.name, line, {"id": name}) for line, name, _ in live],
        "lines": list(_lines(file, off, settings)),
        "generators": list(_generators(file, off, faults)),
        "links": list(_links(file, off, faults)),
        "power_loads": [
            Record(file.name, line, {"id": prefix + name, "node": name, "demand": bus[column]})
            for line, name, bus in live
            for prefix, column in (("d", "PD"), ("shunt", "GS"))
            if bus[column]
        ],
    }
    if with_zones and len({bus.get("ZONE") for _, _, bus in live}) > 1:
        for record, (_, _, bus) in zip(tables["buses"], live, strict=True):
            record.cells["zone"] = cell_text(bus["ZONE"])
    raise_faults(faults)
    return tables


def _check_fields(file: MatpowerFile) -> None:
    faults = []
    base = file.scalars.get("mpc_baseMVA", 0)
    if np.ndim(base) or not 0 < base < np.inf:
        faults.append(Fault(file.name, "it needs mpc.baseMVA, a number above 0."))
    for name, last in _LAST_NEEDED.items():
        if (matrix := file.matrices.get(name)) is None:
            faults.append(Fault(file.name, f"it has no mpc.{name}, which a market needs. Add it."))
        elif len(matrix) and matrix.shape[1] < COLUMN[last]:
            problem = f"mpc.{name} needs at least {COLUMN[last]} columns, up to {last}."
            faults.append(Fault(file.name, problem, file.lines[name][0]))
    raise_faults(faults)
    if len(file.matrices["gencost"]) not in len(file.matrices["gen"]) * np.array([1, 2]):
        raise InputError(f"{file.name}: mpc.gencost needs one row for each row of mpc.gen.")
    links, costs = (file.matrices.get(name, np.zeros((0, 0))) for name in ("dcline", "dclinecost"))
    if links[:, 2:3].any() and links.shape[1] < _DC_LINE_COLUMNS:
        raise InputError(
            f"{file.name}, row {file.lines['dcline'][0]}: DC lines (mpc.dcline) need "
            f"{_DC_LINE_COLUMNS} columns, up to LOSS1."
        )
    if len(costs) and (len(costs) != len(links) or costs.shape[1] < COLUMN["NCOST"]):
        raise InputError(f"{file.name}: mpc.dclinecost needs a full row for each of mpc.dcline.")


def _rows(file: MatpowerFile, name: str) -> Iterator[tuple[int, int, dict[str, float]]]:
    """Each row's position from 1, its line in the file, and its values by column name."""
    for k, (line, row) in enumerate(zip(file.lines[name], file.matrices[name], strict=True), 1):
        yield k, line, dict(zip(COLUMN_NAMES[name].split(), row.tolist(), strict=False))


def _lines(file: MatpowerFile, off: set[float], settings: GridSettings) -> Iterator[Record]:
    rebased = settings.base_power / file.scalars["mpc_baseMVA"]
    live = [
        (k, line, branch)
        for k, line, branch in _rows(file, "branch")
        if branch["BR_STATUS"] > 0 and not {branch["F_BUS"], branch["T_BUS"]} & off
    ]
    directions = {(branch["F_BUS"], branch["T_BUS"]) for _, _, branch in live}
    for k, line, branch in live:
        if settings.susceptance == "matpower":
            reactance, shift = branch["BR_X"] * (branch["TAP"] or 1.0), branch["SHIFT"]
        else:
            reactance, shift = _pglib_reactance(branch, directions), 0.0
        cells = {"id": f"l{k}", "from_bus": branch["F_BUS"], "to_bus": branch["T_BUS"]}
        cells |= {
            "reactance": reactance * rebased,
            "shift": shift,
            "limit": branch["RATE_A"] or None,
        }
        low, high = branch.get("ANGMIN", 0), branch.get("ANGMAX", 0)
        if low or high:  # Two zeros mean no limit, as does a full turn.
            cells |= {"angle_min": None if low <= -360 else low}
            cells |= {"angle_max": None if high >= 360 else high}
        yield Record(file.name, line, cells)


def _pglib_reactance(branch: dict[str, float], directions: set[tuple[float, float]]) -> float:
    """PowerModels, which made PGLib's results, first turns parallel branches the same way.

    That refers a turned transformer's impedance to its other side.
    """
    r, x, start, end = (branch[name] for name in ("BR_R", "BR_X", "F_BUS", "T_BUS"))
    if not x:
        return _OPEN if r else 0.0
    is_turned = start > end and (end, start) in directions
    return (r * r + x * x) / x * ((branch["TAP"] or 1.0) ** 2 if is_turned else 1.0)


def _generators(file: MatpowerFile, off: set[float], faults: list[Fault]) -> Iterator[Record]:
    for k, line, gen in _rows(file, "gen"):
        if gen["GEN_STATUS"] <= 0 or gen["GEN_BUS"] in off:
            continue
        try:
            parts = _cost_parts(file.matrices["gencost"][k - 1].tolist(), gen["PMIN"], gen["PMAX"])
        except ValueError as error:
            faults.append(
                Fault(file.name, f"the cost of g{k} {error}", file.lines["gencost"][k - 1])
            )
            continue
        for number, part in enumerate(parts, 1):
            name = f"g{k}" if len(parts) == 1 else f"g{k}.{number}"
            yield Record(file.name, line, {"id": name, "node": gen["GEN_BUS"], **part})


def _links(file: MatpowerFile, off: set[float], faults: list[Fault]) -> Iterator[Record]:
    """A DC line delivers PF - (LOSS0 + LOSS1 PF) in either direction, as in MATPOWER."""
    costs = file.matrices.get("dclinecost", ())
    for k, line, link in _rows(file, "dcline") if "dcline" in file.matrices else ():
        if link.get("BR_STATUS", 0) <= 0 or {link["F_BUS"], link["T_BUS"]} & off:
            continue
        cost = costs[k - 1].tolist() if len(costs) else [_POLYNOMIAL, 0.0, 0.0, 0.0]
        try:
            parts = _cost_parts(cost, *(_at_from_end(link, link[k]) for k in ("PMIN", "PMAX")))
        except ValueError as error:
            problem = f"the cost of dc{k} {error}"
            faults.append(Fault(file.name, problem, file.lines["dclinecost"][k - 1]))
            continue
        for number, part in enumerate(parts, 1):
            cells: dict[str, Any] = {"id": f"dc{k}" if len(parts) == 1 else f"dc{k}.{number}"}
            cells |= {"from_bus": link["F_BUS"], "to_bus": link["T_BUS"]}
            cells |= {
                "efficiency": 1 - link["LOSS1"],
                "loss_fixed": link["LOSS0"] if number == 1 else 0,
            }
            yield Record(file.name, line, cells | part)


def _at_from_end(link: dict[str, float], limit: float) -> float:
    """MATPOWER applies a negative limit to PT, the flow at the "to" end."""
    if limit >= 0 or link["LOSS1"] >= 1:
        return limit
    return (limit + link["LOSS0"]) / (1 - link["LOSS1"])


def _cost_parts(row: list[float], low: float, high: float) -> list[dict[str, Any]]:
    """One generator for a polynomial cost, and one for each segment of a piecewise linear one."""
    model, count, values = row[0], row[3], row[4:]
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ValueError("must have model 1 (piecewise linear) or 2 (polynomial).")
    needed = count * (2 if model == _PIECEWISE else 1)
    if not (count.is_integer() and 0 <= needed <= np.isfinite(values).sum()):
        raise ValueError(f"needs {needed:g} numbers after its count. Complete the row.")
    values = values[: int(needed)]
    if model == _PIECEWISE:
        return _segments(np.array(values[0::2]), np.array(values[1::2]), low, high)
    if any(values[: -len(_COST_COLUMNS)]):
        raise ValueError("has a degree above 3. Write it as piecewise linear.")
    terms = dict(zip(_COST_COLUMNS, values[::-1], strict=False))
    return [{"p_min": low, "p_max": high, "cost": 0.0} | terms]


def _segments(outputs: Any, costs: Any, low: float, high: float) -> list[dict[str, Any]]:
    """The first and last segments extend to the output limits, as in MATPOWER."""
    if len(outputs) < 2 or (np.diff(outputs) <= 0).any():
        raise ValueError("needs two or more points, in rising order of output.")
    slopes = np.diff(costs) / np.diff(outputs)
    if (np.diff(slopes) < -1e-4 * abs(slopes).max()).any():  # Points are rounded.
        raise ValueError("is not convex. Its slopes must not fall.")
    inner = outputs[1:-1]
    parts: list[dict[str, Any]] = []
    for start, end in pairwise([low, *inner[(inner > low) & (inner < high)], high]):
        k = np.searchsorted(inner, start, side="right")
        parts.append({"p_min": 0.0, "p_max": end - start, "cost": slopes[k]})
        if len(parts) == 1:
            fixed = costs[k] - slopes[k] * outputs[k]
            parts[0] |= {"p_min": low, "p_max": end, "cost_fixed": fixed}
    return parts
