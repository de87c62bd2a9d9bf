"""The installed packages that a run needs, with their versions."""

import ast
import contextlib
import importlib.metadata
from collections.abc import Iterable

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def find_imported_distributions(sources: Iterable[bytes]) -> list[str]:
    """Return the installed distributions that these Python sources import."""
    modules = set()
    for source in sources:
        with contextlib.suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(source)):
                if isinstance(node, ast.Import):
                    modules |= {alias.name for alias in node.names}
                elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    modules.add(node.module)
    providers = importlib.metadata.packages_distributions()
    packages = {module.partition(".")[0] for module in modules}
    return sorted({name for package in packages for name in providers.get(package, ())})


def pin_versions(names: Iterable[str]) -> list[str]:
    """Return `name==version` for these distributions and their dependencies, except palmrun."""
    versions = {}
    queue = [Requirement(name) for name in names]
    seen = set()
    for requirement in queue:
        name = canonicalize_name(requirement.name)
        key = (name, *sorted(requirement.extras))
        if key in seen:
            continue
        seen.add(key)
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            distribution = importlib.metadata.distribution(name)
            versions[name] = distribution.version
            queue += [
                dependency
                for dependency in map(Requirement, distribution.requires or ())
                if not dependency.marker
                or any(
                    dependency.marker.evaluate({"extra": extra})
                    for extra in ("", *requirement.extras)
                )
            ]
    return [f"{name}=={version}" for name, version in sorted(versions.items()) if name != "palmrun"]
