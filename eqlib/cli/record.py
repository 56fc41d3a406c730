"""What `--json` prints and result.json keeps: the verdict, and how to repeat the run."""

import hashlib
import math
from typing import Any

import numpy as np

from eqlib.cases.keys import flattened
from eqlib.cases.source import Source
from eqlib.cli.display import opening_of
from eqlib.report.page import versions
from eqlib.study import Findings, Request, Study

FORMAT_VERSION = 1


def verdict(findings: Findings) -> dict[str, Any]:
    """Only finite numbers, so that it is valid JSON."""
    figures = {name: float(v) for name, v in findings.figures.items() if math.isfinite(v)}
    found: dict[str, Any] = {"status": findings.status, "certified": bool(findings.certified)}
    found |= {"verdict": opening_of(findings), "remarks": list(findings.remarks)}
    found |= {"message": findings.message, "figures": figures}
    if (result := findings.result) is not None:
        found |= {"method": result.method, "solver": result.solver}
        if (certificate := result.certificate) is not None:
            found["certificate"] = {
                "ok": certificate.ok,
                "scope": certificate.scope,
                "tolerance": certificate.tolerance,
                "largest_gain": float(np.max([0.0, *certificate.gains.values()])),
                "solvers": certificate.solvers,
                "faults": certificate.faults,
            }
    if (check := findings.cross_check) is not None:
        found["cross_check"] = {
            "agrees": bool(check.agrees),
            "welfare": check.welfare,
            "planner_welfare": check.planner_welfare,
            "reason": check.reason,
        }
    return plain(found)


def describe_run(study: Study, request: Request, source: Source | None) -> dict[str, Any]:
    """Taken before the solve, so that the hash is of the files that were read."""
    files = source.files(request.settings) if source else [study.case] * study.case.is_file()
    hashes = {file.name: digest(file.read_bytes()) for file in files}
    listing = "".join(f"{hashes[name]}  {name}\n" for name in sorted(hashes))
    options = {
        "scenario": source.pick_scenario(request.scenario) if source else request.scenario,
        "settings": dict(request.settings),
        "method": request.method,
        "solver": request.solver,
        "time_limit": request.time_limit,
    }
    sources = flattened(source.manifest.get("sources", {})) if source else {}
    record = {
        "study": study.name,
        "options": options,
        "input": {"sha256": digest(listing.encode(errors="replace")), "files": hashes},
        "sources": {name: str(words) for name, words in sources.items()},
        "versions": versions(),
    }
    return plain(record)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
