"""The disk cache never runs stale machine code, and a damaged cache never fails a run."""

import ast
import errno
import importlib
import inspect
import logging
import sys
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core import caching

from palmrun.jit import cache, compiler

HEAD = "from palmrun.jit.compiler import compiled\n"
MODULES = {
    "fake_inner": "@compiled\ndef inner(x):\n    return x + 1\n",
    "fake_outer": "import fake_inner\n@compiled\ndef outer(x):\n    return fake_inner.inner(x)\n",
    "fake_first": "import collections\nPair = collections.namedtuple('Pair', 'a b')\n"
    "@compiled\ndef first(pair):\n    return pair[0]\n",
    "fake_plain": "",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a compiled function from a temporary package afresh, as a new process would."""

    def clear_caches():
        for name in MODULES:
            sys.modules.pop(name, None)
        cache.sources_hash.cache_clear()
        cache._file_hash.cache_clear()

    def fresh(name):
        clear_caches()
        return getattr(importlib.import_module(f"fake_{name}"), name)

    for name, text in MODULES.items():
        (tmp_path / f"{name}.py").write_text(HEAD + text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield fresh
    clear_caches()


def test_a_function_is_recompiled_only_if_a_compiled_source_changes(load, tmp_path):
    assert load("outer")(1) == 2
    (tmp_path / "fake_plain.py").write_text("CHANGED = True\n")
    outer = load("outer")
    assert outer(1) == 2
    assert outer.stats.cache_hits
    (tmp_path / "fake_inner.py").write_text(HEAD + MODULES["fake_inner"].replace("1", "20"))
    assert load("outer")(1) == 21


def test_a_callee_that_has_moved_is_still_watched(load, tmp_path, monkeypatch):
    assert load("outer")(1) == 2
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    moved = (tmp_path / "fake_inner.py").rename(tmp_path / "elsewhere" / "fake_inner.py")
    assert load("outer")(1) == 2
    moved.write_text(moved.read_text().replace("1", "20"))
    assert load("outer")(1) == 21


def test_an_index_that_names_a_renamed_type_is_replaced(load, tmp_path):
    assert load("first")(sys.modules["fake_first"].Pair(1, 2)) == 1
    file = tmp_path / "fake_first.py"
    file.write_text(file.read_text().replace("Pair", "Couple"))
    for hits in (0, 1):
        first = load("first")
        assert first(sys.modules["fake_first"].Couple(3, 4)) == 3
        assert sum(first.stats.cache_hits.values()) == hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[::-1]])
def test_a_damaged_file_is_replaced(load, tmp_path, suffix, damage):
    load("inner")(1)
    [file] = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert load("inner")(1) == 2
    inner = load("inner")
    assert inner(1) == 2
    assert inner.stats.cache_hits


def test_code_that_another_process_saved_under_the_same_name_is_not_run(load, tmp_path):
    inner = load("inner")
    inner(1), inner(0.5)
    for_integers, for_floats = sorted(tmp_path.glob("__pycache__/*.nbc"))
    for_integers.replace(for_floats)
    assert load("inner")(0.5) == 1.5


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """No folder can be written but the temporary one, which is yet to be made."""
    ensure, temporary = caching._CacheLocator.ensure_cache_path, tmp_path / "temporary"

    def refuse(locator):
        if not Path(locator.get_cache_path()).is_relative_to(temporary):
            raise PermissionError
        ensure(locator)

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    return temporary


def test_a_read_only_install_keeps_its_kernels_in_the_temporary_folder(load, read_only):
    read_only.mkdir()
    assert load("inner")(1) == 2
    inner = load("inner")
    assert inner(1) == 2
    assert inner.stats.cache_hits
    assert numba.config.CACHE_DIR == ""


def test_kernels_run_with_no_writable_folder_and_say_how_to_keep_them(load, read_only, monkeypatch):
    notices = []
    monkeypatch.setattr(
        compiler, "_palmrun_kernel", lambda event: (event.data or {}).get("dispatcher")
    )
    monkeypatch.setattr(compiler._CompilerListener, "has_announced", False)
    monkeypatch.setattr(logging.getLogger(compiler.__name__), "info", notices.append)
    assert load("inner")(1) == 2
    assert "NUMBA_CACHE_DIR" in notices[0]


def test_a_full_disk_does_not_fail_the_run(load, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert load("inner")(1) == 2


def imported_files(tree):
    """Map each name that a module imports from palmrun to the file that it comes from."""
    files = {}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("palmrun"):
            module = importlib.import_module(node.module)
            for alias in node.names:
                value = getattr(module, alias.name)
                source = value if inspect.ismodule(value) else module
                files[alias.asname or alias.name] = Path(source.__file__)
    return files


def test_compiled_functions_use_only_names_from_compiled_sources():
    """A constant or a type from any other file would be frozen into the cached machine code."""
    sources = cache.compiled_sources()
    used = set()
    for file in sources:
        importlib.import_module(".".join(file.relative_to(cache.PACKAGE.parent).parts)[:-3])
        tree = ast.parse(file.read_text("utf-8"))
        imports = imported_files(tree)
        for node in tree.body:
            if "compiled" in map(ast.unparse, getattr(node, "decorator_list", [])):
                names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
                used |= {imports[name] for name in names & imports.keys() if name != "Array"}
    assert {"rows.py", "simd.py"} <= {file.name for file in used}
    assert used <= set(sources)
