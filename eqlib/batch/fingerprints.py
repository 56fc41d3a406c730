"""Digests of the Python values on which a sweep depends, the same in every process.

joblib hashes data. It knows a function only by its name, so the user's code is followed here, to
the values and files that it names.
"""

import inspect
import io
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from joblib.hashing import NumpyHasher

from eqlib.batch.digests import digest, of_named_data, of_script

_DEEPEST = 12
_MOST_LOADED_BYTES = 2**31
_WITHOUT_DATA = type(threading.Lock()), type(threading.RLock()), ContextVar


class Fingerprint:
    """Digests under names for people: of `values`, and of the `files` that those name.

    `opaque` has the names whose digests may miss a change, and `empty` those of empty containers.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values: dict[str, str] = {}
        self.files: dict[str, str] = {}
        self.opaque: set[str] = set()
        self.empty: set[str] = set()
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._home, self._name = Path(), ""
        for name, value in values.items():
            self._name = name
            self.values[name] = digest(self.describe(value, 0))

    def describe(self, value: Any, depth: int) -> Any:
        """Plain data that stands for the value, with no address and no order of hashing in it."""
        inner = partial(self.describe, depth=depth + 1)
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, Number | str | bytes | range | Path):
            self.files |= of_named_data(value, self._home)
            return repr(value)
        if depth > _DEEPEST:
            return self._describe_deep(value)
        if isinstance(value, Mapping):
            return self._describe_mapping(value, inner)
        if isinstance(value, list | tuple):
            return [inner(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(inner(item)) for item in value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, inner(value.co_consts)
        if isinstance(value, partial):
            return inner((value.func, value.args, value.keywords))
        if isinstance(value, MethodType):
            return inner((value.__func__, value.__self__))
        return self._describe_once(value, inner)

    def _describe_deep(self, value: Any) -> Any:
        return self._describe_once(value, partial(self.describe, depth=0))

    def _describe_mapping(self, value: Mapping[Any, Any], inner: Any) -> Any:
        items = [(inner(key), inner(item)) for key, item in value.items()]
        return (items, inner(value.attrs)) if hasattr(type(value), "attrs") else items  # type: ignore[attr-defined]

    def _describe_once(self, value: Any, inner: Any) -> Any:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, type(value).__name__  # For a reference to itself.
            self._seen[id(value)] = value, digest(self._describe_object(value, inner))
        return self._seen[id(value)][1]

    def _describe_object(self, value: Any, inner: Any) -> Any:
        if isinstance(value, ModuleType):
            self.files |= of_script(Path(str(value.__file__))) if self._is_own(value) else {}
            return value.__name__
        if isinstance(value, FunctionType):
            return self._describe_function(value, inner)
        if isinstance(value, type):
            home = getattr(sys.modules.get(value.__module__), "__file__", "")
            own = value.__module__ == "__main__" or not self._is_installed(home)
            return value.__qualname__, inner(self._members(value)) if own else None
        if _is_pyomo(value):
            value.pprint(ostream=(text := io.StringIO()))
            return digest(text.getvalue())
        return self._describe_data(value, inner)

    def _members(self, kind: type) -> Any:
        """Descriptors such as `property` cannot be pickled, so the code in them stands for them."""
        members = {
            name: [getattr(member, part, None) for part in ("fget", "func", "__func__")]
            if hasattr(member, "__get__") and not isinstance(member, FunctionType)
            else member
            for name, member in vars(kind).items()
            if not name.startswith(("__", "_abc_")) or isinstance(member, FunctionType)
        }
        return members, kind.__bases__

    def _describe_data(self, value: Any, inner: Any) -> Any:
        outer = self

        class Hasher(NumpyHasher):
            def save(self, part: Any) -> None:
                stand_in = outer._stand_in(part, inner)
                super().save(part if stand_in is None else stand_in)

        try:
            return Hasher("sha256").hash(value)
        except Exception:  # Whatever holds a connection or a stream refuses in its own way.
            self.opaque.add(self._name)
            return type(value).__name__

    def _stand_in(self, part: Any, inner: Any) -> str | None:
        """For a piece of data whose pickle would leave out its contents, or cannot be made."""
        kind = type(part)
        if isinstance(part, str | Path):
            self.files |= of_named_data(part, self._home)
        elif isinstance(part, ModuleType | FunctionType | MethodType | type) or _is_pyomo(part):
            return digest(inner(part))
        elif isinstance(part, _WITHOUT_DATA) or (
            isinstance(part, io.IOBase) and not part.closed and not part.readable()
        ):
            return kind.__name__
        elif isinstance(part, np.ma.MaskedArray):
            return digest(inner((part.data, np.ma.getmaskarray(part))))
        elif "__wrapped__" in getattr(part, "__dict__", ()):  # As from functools.cache.
            return digest(inner(part.__wrapped__))
        elif (loaded := _loaded(part)) is not None:
            return digest(inner(loaded))
        return None

    def _describe_function(self, function: FunctionType, inner: Any) -> Any:
        code = function.__code__
        if self._is_installed(code.co_filename):
            return function.__module__, function.__qualname__, inner(function.__dict__)
        self._home, outer = Path(code.co_filename).parent, self._name
        for name, value in self._named(function).items():
            self._name = label = f"'{name}' in {function.__qualname__}"
            self.values[label] = digest(self.values.get(label), inner(value))
            self.empty |= {label} if _is_empty(value) else set()
        self._name = outer
        return inner((code, function.__defaults__, function.__kwdefaults__))

    def _named(self, function: FunctionType) -> dict[str, Any]:
        """Its globals and closure, what it takes from the user's modules, and from `os.environ`."""
        named, words = _in_scope(function), sorted(set(_words(function.__code__, "co_names")))
        for name, module in list(named.items()):
            if isinstance(module, ModuleType) and self._is_own(module):
                named |= {f"{name}.{k}": vars(module)[k] for k in words if k in vars(module)}
        if {"environ", "getenv"} & set(words):
            keys = [k for k in _words(function.__code__, "co_consts") if k.isidentifier()]
            named = {name: value for name, value in named.items() if value is not os.environ}
            named |= {f"${key}": os.environ.get(key) for key in keys}
        return named

    def _is_own(self, module: ModuleType) -> bool:
        file = getattr(module, "__file__", None)
        return bool(file and not self._is_installed(file) and os.path.isfile(file))

    def _is_installed(self, file: str | None) -> bool:
        return _lies_in(file, "eqlib", "eqsolvers", "eqmodels")


class FirstFingerprint(Fingerprint):
    """As in a sweep.json without `digests`. It knew much data only by its printed form."""

    def describe(self, value: Any, depth: int) -> Any:
        if not isinstance(value, np.ndarray) or depth > _DEEPEST:
            return super().describe(value, depth)
        if value.dtype.hasobject:
            return self.describe(value.tolist(), depth + 1)
        return digest(value.shape, value.tobytes())

    def _describe_deep(self, value: Any) -> Any:
        return type(value).__name__

    def _describe_mapping(self, value: Mapping[Any, Any], inner: Any) -> Any:
        return [(inner(key), inner(item)) for key, item in value.items()]

    def _describe_once(self, value: Any, inner: Any) -> Any:
        if id(value) in self._seen:
            return type(value).__name__
        self._seen[id(value)] = value, None
        return self._describe_object(value, inner)

    def _members(self, kind: type) -> Any:
        return {k: v for k, v in vars(kind).items() if k[:2] != "__" or callable(v)}, kind.__bases__

    def _describe_data(self, value: Any, inner: Any) -> Any:
        if hasattr(value, "to_csv"):
            return digest(value.to_csv())
        shown = repr(value) if type(value).__repr__ is not object.__repr__ else ""
        if " 0x" in shown or "..." in shown or "…" in shown:
            self.opaque.add(self._name)
        contents = getattr(value, "__dict__", "" if " 0x" in shown else shown)
        return inner(type(value)), inner(contents)

    def _named(self, function: FunctionType) -> dict[str, Any]:
        return {name: value for name, value in _in_scope(function).items() if not _is_empty(value)}

    def _is_installed(self, file: str | None) -> bool:
        return _lies_in(file, "eqlib")


def _loaded(value: Any) -> Any:
    """The contents of an array or table that may only point to its files; else None."""
    package = type(value).__module__.partition(".")[0]
    if package in ("xarray", "dask") and hasattr(value, "compute"):
        if getattr(value, "nbytes", 0) > _MOST_LOADED_BYTES:
            raise MemoryError
        value = value.compute()
        return value.to_dict(data="array") if package == "xarray" else value
    return value.collect() if package == "polars" and hasattr(value, "collect") else None


def _is_pyomo(value: Any) -> bool:
    return all(
        inspect.getattr_static(value, name, None) is not None for name in ("pprint", "ctype")
    )


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | dict | set) and not value


def _in_scope(function: FunctionType) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    named = {name: scope[name] for name in sorted(set(_words(code, "co_names"))) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # Not yet assigned.
            named[name] = cell.cell_contents
    return named


def _words(code: CodeType, field: str) -> Iterator[str]:
    yield from (word for word in getattr(code, field) if isinstance(word, str))
    for constant in code.co_consts:
        yield from _words(constant, field) if isinstance(constant, CodeType) else ()


def _lies_in(file: str | None, *packages: str) -> bool:
    """Whether the code is Python's, an installed package's or of these, and so not the user's."""
    roots = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    roots += [root for name in packages for root in getattr(sys.modules.get(name), "__path__", ())]
    return not file or file.startswith("<frozen") or any(map(Path(file).is_relative_to, roots))
