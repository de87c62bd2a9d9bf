"""The installed packages that a run needs, with their versions."""

import ast
import contextlib
import importlib.metadata
from collections.abc import Iterable

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def imported_by(sources: Iterable[bytes]) -> list[str]:
    """Return the installed distributions that these Python sources import."""
    modules = set()
    for source in sources:
        with contextlib.suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.Import):
                    modules |= {each.name for each in node.names}
                elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    modules.add(node.module)
    providers = importlib.metadata.packages_distributions()
    return sorted({name for each in modules for name in providers.get(each.partition(".")[0], ())})


def pinned(names: Iterable[str]) -> list[str]:
    """Return `name==version` for these distributions and all that they need, but for palmrun."""
    versions = {}
    waiting = [Requirement(name) for name in names]
    seen = set()
    for wanted in waiting:
        name = canonicalize_name(wanted.name)
        if (key := (name, *sorted(wanted.extras))) in seen:
            continue
        seen.add(key)
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            distribution = importlib.metadata.distribution(name)
            versions[name] = distribution.version
            waiting += [
                each
                for each in map(Requirement, distribution.requires or ())
                if not each.marker
                or any(each.marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras))
            ]
    return [f"{name}=={version}" for name, version in sorted(versions.items()) if name != "palmrun"]
