"""`palmrun data`: fetch the papers' files. Nothing else in palmrun touches the network."""

import argparse
import itertools
import urllib.parse
from collections.abc import Sequence
from pathlib import Path

import pooch

from palmrun.data.datasets import catalog
from palmrun.runner import streams, terminal
from palmrun.settings import unknown

PUBLIC = "https://raw.githubusercontent.com"
TIMEOUT = 30


def download(arguments: Sequence[str]) -> int:
    """Fetch what is missing, check every hash and print the credits. Return the exit code."""
    parser = argparse.ArgumentParser("palmrun data", description="Download the papers' data sets.")
    parser.add_argument("names", nargs="*", help="data sets, such as lena; by default, all")
    parser.add_argument(
        "--mirror", default=PUBLIC, help="an address that serves OWNER/REPO/COMMIT/PATH"
    )
    parser.add_argument("--list", action="store_true", help="say what is there, and fetch nothing")
    streams.outlive_readers()
    options = parser.parse_args(arguments)
    if strays := [name for name in options.names if name not in catalog.LISTED_FILES]:
        raise unknown("data set to download named", strays[0], catalog.LISTED_FILES)
    wanted = {catalog.LISTED_FILES[name] for name in options.names}
    folder, failed = catalog.data_folder(), False
    pooch.get_logger().setLevel("WARNING")
    print(f"The papers' data, in {folder}")
    for source in catalog.sources().values():
        if wanted and source.file not in wanted:
            continue
        try:
            state = _fetch(source, folder / source.file, None if options.list else options.mirror)
        except (OSError, ValueError) as error:  # requests' errors are OSErrors
            is_hash = "SHA256 hash" in str(error)
            reason = "its hash is not the listed one, so it was discarded" if is_hash else error
            terminal.complain(f"Could not fetch {source.file}: {reason}")
            state, failed = "FAILED", True
        print(
            f"  {source.file}: {state}\n    Credit: {source.credit}. Terms: {source.terms}.",
            flush=True,
        )
    return int(failed)


def _fetch(source: catalog.Source, path: Path, mirror: str | None) -> str:
    if path.is_file() and catalog.sha256(path) == source.sha256:
        return "present"
    state = "differs from the listed file" if path.exists() else "missing"
    if not source.github_repo:
        return f"{state}; it has no public address, and docs/data.md says how it is made"
    if mirror is None:
        return state
    place = urllib.parse.quote(f"{source.github_repo}/{source.commit}/{source.path_in_repo}")
    draft = f".{path.name}.part"
    url = f"{mirror.rstrip('/')}/{place}"
    fetched = Path(pooch.retrieve(url, f"sha256:{source.sha256}", draft, path.parent, None, _get))
    state = "downloaded"
    if path.exists():
        spare = (path.with_name(f"earlier-{n}-{path.name}") for n in itertools.count(1))
        state += (
            f"; the other file is now {path.rename(next(p for p in spare if not p.exists())).name}"
        )
    fetched.rename(path)
    return state


def _get(url: str, file: str, fetcher: object) -> None:
    """Download into a new file. The one that pooch has made could be read by its owner alone."""
    Path(file).unlink()
    pooch.HTTPDownloader(timeout=TIMEOUT)(url, file, fetcher)
