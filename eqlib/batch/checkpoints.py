"""A sweep on disk: sweep.json, a file for each finished point, and sweep.csv at the end."""

import json
import os
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from eqlib.batch.fingerprints import Fingerprint, FirstFingerprint
from eqlib.errors import InputError

FORMAT_VERSION, _DIGESTS = 1, 2
# Earlier releases could store a point that Ctrl-C had cut short, with these words in its message.
_INTERRUPTED = ("Solve error", "interrupted", "KeyboardInterrupt")
MANIFEST, POINTS, TABLE = "sweep.json", "points", "sweep.csv"


@dataclass(frozen=True)
class Answer:
    """What one point gave. `error` is the name of the exception, if it raised one."""

    status: str
    certified: bool
    message: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    error: str = ""


@dataclass(frozen=True)
class Inputs:
    """What the answers depend on, under names for people: `digests` of files, and `values`.

    With `assume_unchanged`, the user vouches for the values that cannot be fingerprinted.
    """

    digests: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    assume_unchanged: bool = False


class SweepFolder:
    """Resumes the sweep in the folder, or begins one. Leave its `with` block when the work ends."""

    def __init__(self, path: Path, inputs: Inputs, count: int) -> None:
        self.path, self._inputs, self._found = path, inputs, Fingerprint(inputs.values)
        self._manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "digests": _DIGESTS,
            "sweep": uuid.uuid4().hex,
            "points": count,
            "inputs": self._digests(self._found),
        }
        try:
            self.answers = self._resume()
            self.path.mkdir(parents=True, exist_ok=True)
            self._write_manifest()
            if not self.answers:
                (self.path / TABLE).unlink(missing_ok=True)
            (self.path / POINTS).mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot keep a sweep in '{path}': {error.strerror}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """What the sweep itself changed is no change of its inputs. A log is no input at all."""
        before, after = self._found.values, Fingerprint(self._inputs.values).values
        changed = {name: after.get(name) for name in before if after.get(name) != before[name]}
        for name in self._found.empty & changed.keys():
            self._manifest["inputs"].pop(name, None)
        if changed:
            self._manifest["inputs_afterwards"] = changed
            self._write_manifest()

    def keep(self, position: int, answer: Answer) -> None:
        record = {"format_version": FORMAT_VERSION, "sweep": self._manifest["sweep"]}
        record |= {"point": position, "answer": asdict(answer)}
        write_whole(self._file(position), json.dumps(record))

    def _file(self, position: int) -> Path:
        return self.path / POINTS / f"{position:06}.json"

    def _write_manifest(self) -> None:
        write_whole(self.path / MANIFEST, json.dumps(self._manifest, indent=1))

    def _digests(self, found: Fingerprint) -> dict[str, str]:
        return {**found.files, **found.values, **self._inputs.digests}

    def _resume(self) -> dict[int, Answer]:
        if not (self.path / MANIFEST).exists():
            for name in (POINTS, TABLE):
                if (self.path / name).exists():
                    raise InputError(
                        f"'{self.path / name}' would be overwritten, and no {MANIFEST} shows it to "
                        "be a sweep's. Choose another folder."
                    )
            return {}
        stored = self._stored_manifest()
        read = {k: self._read(k, stored["sweep"]) for k in range(stored["points"])}
        answers = {position: answer for position, answer in read.items() if answer}
        # With nothing but errors there is no work to lose, and their cause may have been mended.
        if all(answer.error for answer in answers.values()):
            return {}
        self._check_inputs(stored)
        self._manifest = (
            stored if "digests" in stored else self._manifest | {"sweep": stored["sweep"]}
        )
        return answers

    def _check_inputs(self, stored: dict[str, Any]) -> None:
        found = self._found if "digests" in stored else FirstFingerprint(self._inputs.values)
        now, later = self._digests(found), stored.get("inputs_afterwards", {})
        refusal = f"Cannot resume the sweep in '{self.path}', because"
        if changed := [
            name
            for name, was in stored["inputs"].items()
            if now.get(name) not in (was, later.get(name, was))
        ]:
            raise InputError(
                f"{refusal} its inputs have changed: {', '.join(changed[:5])}. Restore them, or "
                "use another folder."
            )
        if not found.opaque or self._inputs.assume_unchanged:
            return
        opaque = ", ".join(sorted(found.opaque)[:5])
        if found is self._found:
            raise InputError(
                f"{refusal} {opaque} cannot be fingerprinted, and may have changed. Read the data "
                "into plain arrays or tables, or pass assume_unchanged=True."
            )
        warnings.warn(
            f"An earlier eqlib stored the sweep in '{self.path}' without a full fingerprint of "
            f"{opaque}. If that has changed since, the stored rows are stale: use another folder.",
            stacklevel=6,
        )

    def _stored_manifest(self) -> dict[str, Any]:
        file, kinds = self.path / MANIFEST, {"sweep": str, "points": int, "inputs": dict}
        manifest = _json_object(file)
        if (version := manifest.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"'{file}' has format version {version}, and this eqlib reads {FORMAT_VERSION}. "
                "Upgrade eqlib, or choose another folder."
            )
        if not all(isinstance(manifest.get(key), kind) for key, kind in kinds.items()):
            raise InputError(f"'{file}' is damaged, or is not a sweep's. Choose another folder.")
        return manifest

    def _read(self, position: int, sweep: str) -> Answer | None:
        """None for a point that is missing, damaged or another sweep's: it is solved again."""
        record = _json_object(self._file(position))
        try:
            ours = (record["sweep"], record["point"]) == (sweep, position)
            answer = Answer(**record["answer"])
            cut_short = not answer.certified and any(k in answer.message for k in _INTERRUPTED)
            return answer if ours and not cut_short else None
        except (KeyError, TypeError):
            return None


def write_whole(file: Path, text: str) -> None:
    """All or nothing, whenever the process is killed."""
    draft = file.with_name(f".{file.name}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except OSError as error:
        raise InputError(f"Cannot write '{file}': {error.strerror}.") from None


def _json_object(file: Path) -> dict[str, Any]:
    try:
        value = json.loads(file.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return value if isinstance(value, dict) else {}
