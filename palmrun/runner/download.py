"""`palmrun data`: fetch the papers' files. Nothing else in palmrun touches the network."""

import argparse
import itertools
import urllib.parse
from collections.abc import Sequence
from pathlib import Path

import pooch

from palmrun.data.datasets import catalog
from palmrun.runner import streams, terminal
from palmrun.settings import unknown_name_error

PUBLIC = "https://raw.githubusercontent.com"
TIMEOUT = 30  # seconds


def download_data(arguments: Sequence[str]) -> int:
    """Fetch what is missing, check every hash and print the credits. Return the exit code."""
    parser = argparse.ArgumentParser("palmrun data", description="Download the papers' data sets.")
    parser.add_argument("names", nargs="*", help="data sets, such as lena; by default, all")
    parser.add_argument(
        "--mirror", default=PUBLIC, help="an address that serves OWNER/REPO/COMMIT/PATH"
    )
    parser.add_argument("--list", action="store_true", help="list the files without downloading")
    streams.ignore_closed_pipes()
    options = parser.parse_args(arguments)
    for name in options.names:
        if name not in catalog.LISTED_FILES:
            raise unknown_name_error("data set to download named", name, catalog.LISTED_FILES)
    wanted = {catalog.LISTED_FILES[name] for name in options.names}
    folder = catalog.data_folder()
    has_failed = False
    pooch.get_logger().setLevel("WARNING")
    print(f"The papers' data, in {folder}")
    for source in catalog.sources().values():
        if wanted and source.file not in wanted:
            continue
        try:
            state = _fetch(source, folder / source.file, None if options.list else options.mirror)
        except (OSError, ValueError) as error:  # requests' errors are OSErrors
            reason = str(error)
            if "SHA256 hash" in reason:
                reason = "its hash does not match the listed one, so it was discarded"
            terminal.print_error(f"Could not fetch {source.file}: {reason}")
            state = "FAILED"
            has_failed = True
        print(
            f"  {source.file}: {state}\n    Credit: {source.credit}. Terms: {source.terms}.",
            flush=True,
        )
    return int(has_failed)


def _fetch(source: catalog.Source, path: Path, mirror: str | None) -> str:
    """Download a file if it is needed and `mirror` is given, and return its state."""
    if path.is_file() and catalog.sha256(path) == source.sha256:
        return "present"
    state = "differs from the listed file" if path.exists() else "missing"
    if not source.github_repo:
        return f"{state}; it has no public address, and docs/data.md says how it is made"
    if mirror is None:
        return state
    url_path = urllib.parse.quote(f"{source.github_repo}/{source.commit}/{source.path_in_repo}")
    draft = f".{path.name}.part"
    url = f"{mirror.rstrip('/')}/{url_path}"
    fetched = Path(
        pooch.retrieve(url, f"sha256:{source.sha256}", draft, path.parent, None, _download)
    )
    state = "downloaded"
    if path.exists():
        candidates = (path.with_name(f"earlier-{n}-{path.name}") for n in itertools.count(1))
        backup = next(candidate for candidate in candidates if not candidate.exists())
        path.rename(backup)
        state += f"; the previous file is now {backup.name}"
    fetched.rename(path)
    return state


def _download(url: str, file: str, fetcher: object) -> None:
    """Download into a new file. The temporary file that pooch creates is owner-readable only."""
    Path(file).unlink()
    pooch.HTTPDownloader(timeout=TIMEOUT)(url, file, fetcher)
