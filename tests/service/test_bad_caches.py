"""Each bad cache gives one warning that names the cause, and then a right answer."""

import errno
import os
import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neumatc_linalg import ParametricFamily
from neumatc_linalg._storage import container, directory, schema
from tests.contract import trained, verify
from tests.families import definite, direction, grid, perturbed
from tests.service.caches import MATRIX, assert_starts_trained, contents, fill, warnings_of_use

either_file = pytest.mark.parametrize("which", ["index", "fit"])


def flipped(data, position, mask=1):
    return data[:position] + bytes([data[position] ^ mask]) + data[position + 1 :]


def rewrite(path, document):
    with path.open("wb") as file:
        return container.write(file, document)


@either_file
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "truncated"),
        (lambda data: data[:5], "truncated"),
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data + b"\0", "corrupt"),
        (lambda data: bytes(len(data)), "corrupt"),
        (lambda data: bytes(512) + data[512:], "corrupt"),
        (lambda data: flipped(data, 24), "corrupt"),
        (lambda data: flipped(data, len(data) - 40), "corrupt"),
    ],
)
def test_damaged_files_are_replaced(which, damage, cause, tmp_path):
    path = fill(tmp_path)[which]
    path.write_bytes(damage(path.read_bytes()))
    (message,) = warnings_of_use(tmp_path)
    assert f"{path} is {cause}" in message
    assert_starts_trained(tmp_path)


@pytest.mark.parametrize("left_behind", [False, True])
def test_a_file_system_without_flock(left_behind, tmp_path, monkeypatch):
    def refuse(*arguments, **keywords):
        raise NotImplementedError("FileSystem does not appear to support flock")

    monkeypatch.setattr("filelock.FileLock", refuse)
    if left_behind:
        (tmp_path / directory.MARKER).touch()
        os.utime(tmp_path / directory.MARKER, (0, 0))
    assert warnings_of_use(tmp_path) == []
    assert_starts_trained(tmp_path)


def test_missing_fit(tmp_path):
    fill(tmp_path)["fit"].unlink()
    (message,) = warnings_of_use(tmp_path)
    assert "is missing" in message
    assert_starts_trained(tmp_path)


@either_file
def test_file_of_another_surrogate(which, tmp_path):
    path, other = fill(tmp_path / "a")[which], fill(tmp_path / "b", definite(20))[which]
    path.write_bytes(other.read_bytes())
    (message,) = warnings_of_use(tmp_path / "a")
    assert "is corrupt" in message


@either_file
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"a shopping list", "is foreign"),
        (
            lambda data: data[:8] + struct.pack("<I", container.VERSION + 1) + b"anything",
            f"has the newer format {container.VERSION + 1}",
        ),
    ],
)
def test_foreign_and_newer_files_are_left_untouched(which, change, cause, tmp_path):
    path = fill(tmp_path)[which]
    path.write_bytes(change(path.read_bytes()))
    stored = contents(tmp_path)
    (message,) = warnings_of_use(tmp_path)
    assert f"{path} {cause}" in message
    assert contents(tmp_path) == stored


@pytest.mark.parametrize("pattern", ["inv-*.index", "inv-*.fit", "pencil-*.fit", "structure-*.fit"])
def test_a_file_that_a_crash_has_filled_with_zeros_is_replaced(pattern, tmp_path):
    base, extra = definite(64)(0.0), direction(64) / 2

    def matrix(p):
        return base + p * extra

    options = {"method": "surrogate" if pattern.startswith("inv") else "pencil"}
    trained(matrix, "inv", options={"cache": tmp_path, **options})
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(bytes(path.stat().st_size))
    (message,) = warnings_of_use(tmp_path, matrix, **options)
    assert "filled with zeros" in message
    assert_starts_trained(tmp_path, matrix, **options)


def test_a_newer_file_that_appears_later_is_left_untouched(tmp_path):
    index = tmp_path / fill(tmp_path / "other")["index"].name
    family = ParametricFamily(MATRIX, cache=tmp_path)
    family.inv(grid(20))
    index.write_bytes(newer := container.MAGIC + struct.pack("<I", 7))
    with pytest.warns(RuntimeWarning, match="newer format 7"):
        family.fit("inv", grid())
    assert contents(tmp_path) == {index.name: newer}


def test_other_files_are_ignored_and_kept(tmp_path):
    stem, digits = fill(tmp_path / "other")["index"].stem, "0123456789abcdef"
    names = ["notes.txt", "x.partial", f"neumatc-{digits}.partial", f"{stem}.{digits}.fit"]
    for name in names:
        (tmp_path / name).write_text("mine")
    assert warnings_of_use(tmp_path) == []
    assert all((tmp_path / name).read_text() == "mine" for name in names)
    assert_starts_trained(tmp_path)


def test_directory_in_place_of_the_index(tmp_path):
    index = fill(tmp_path)["index"]
    index.unlink()
    index.mkdir()
    (message,) = warnings_of_use(tmp_path)
    assert "is foreign" in message and index.is_dir()


def test_file_in_place_of_the_directory(tmp_path):
    (tmp_path / "cache").write_text("mine")
    (message,) = warnings_of_use(tmp_path / "cache")
    assert "not a directory" in message and (tmp_path / "cache").read_text() == "mine"


@pytest.mark.parametrize("check", ["each", "sample"])
@pytest.mark.parametrize("change", [1.0, 1e-4])
def test_stale(check, change, tmp_path):
    fill(tmp_path)
    matrix = perturbed(lambda p: change)
    (message,) = warnings_of_use(tmp_path, matrix, check=check)
    assert "stale" in message
    assert_starts_trained(tmp_path, matrix)


def test_stale_for_a_smaller_tol(tmp_path):
    fill(tmp_path, tol=1e-2)
    (message,) = warnings_of_use(tmp_path, tol=1e-9)
    assert "stale" in message


@pytest.mark.parametrize("check", ["each", "sample"])
def test_stale_in_a_stream(check, tmp_path):
    fill(tmp_path, definite(96))
    matrix = definite(96, seed=3)
    family = ParametricFamily(matrix, cache=tmp_path, check=check)
    with pytest.warns(RuntimeWarning, match="stale") as caught:
        for p in np.random.default_rng(0).random(100):
            verify(family, "inv", p, matrix)
    assert len(caught) == 1


def test_a_local_change_is_caught_but_is_not_staleness(tmp_path):
    fill(tmp_path)
    matrix = perturbed(lambda p: 0.1 * (0.5 < p < 0.505))
    assert warnings_of_use(tmp_path, matrix, check="each") == []


@pytest.mark.parametrize(("code", "cause"), [(errno.ENOSPC, "full"), (errno.EROFS, "read-only")])
@pytest.mark.parametrize("successes", [0, 1])
def test_failed_save_leaves_nothing_behind(code, cause, successes, tmp_path, monkeypatch):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > successes:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    (message,) = warnings_of_use(tmp_path)
    assert cause in message and contents(tmp_path) == {}


def test_lock_that_is_never_released(tmp_path, monkeypatch):
    monkeypatch.setattr(directory, "LOCK_SECONDS", 0)
    with directory.locked(tmp_path):
        (message,) = warnings_of_use(tmp_path)
    assert "holds its lock" in message and contents(tmp_path) == {}


@pytest.mark.parametrize(
    ("content", "arrays", "cause"),
    [
        ({"basis": "wavelet"}, {}, "newer basis"),
        ({"shapes": [[32, 31]]}, {}, "corrupt"),
        ({"groups": 3}, {}, "corrupt"),
        ({}, {"basis.readout": np.zeros((2, 2))}, "corrupt"),
        ({}, {"scale.lo": np.zeros(2)}, "corrupt"),
    ],
)
def test_nonsense_under_a_right_checksum(content, arrays, cause, tmp_path):
    paths = fill(tmp_path)
    index, fit = (container.read(path)[0] for path in paths.values())
    checksum = rewrite(paths["fit"], container.Document(fit[0] | content, fit[1] | arrays))
    paths["fit"].rename(directory.fit_path(tmp_path, paths["index"].stem, checksum))
    rewrite(paths["index"], index._replace(content=index.content | {"fits": [checksum]}))
    (message,) = warnings_of_use(tmp_path)
    assert cause in message


def test_pieces_must_tile_the_space():
    inf = np.inf
    lo = np.array([[-inf, -inf], [0, -inf], [0, 1]])
    hi = np.array([[0, inf], [inf, 1], [inf, inf]])
    assert schema._is_partition(lo, hi)
    assert not schema._is_partition(lo[:2], hi[:2])
    assert not schema._is_partition(lo[[0, 1, 1]], hi[[0, 1, 1]])
    assert not schema._is_partition(lo[1::-1, :1], hi[1::-1, :1])


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    fill(folder)
    return contents(folder)


@settings(max_examples=120, derandomize=True, database=None, deadline=None)
@given(st.data())
def test_any_damage(sound, data):
    name = data.draw(st.sampled_from(sorted(sound)))
    damaged = original = sound[name]
    for _ in range(data.draw(st.integers(1, 3))):
        # Most of a file is numbers, so aim at the header as well.
        start = data.draw(st.integers(0, 600) | st.integers(0, len(damaged)))
        removed = data.draw(st.sampled_from([0, 1, 8, len(damaged)]))
        inserted = data.draw(st.binary(min_size=min(removed, 8), max_size=8) | st.just(b""))
        damaged = damaged[:start] + inserted + damaged[start + removed :]
    with tempfile.TemporaryDirectory() as folder:
        for file, content in (sound | {name: damaged}).items():
            (Path(folder) / file).write_bytes(content)
        assert len(warnings_of_use(folder)) == (damaged != original)
