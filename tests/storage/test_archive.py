"""The saved file: exact, atomic, and clear about what it cannot read."""

import io
import os
import pickle
import stat
import zipfile

import numpy as np
import pytest

from berhureg.errors import StorageError
from berhureg.storage.archive import read_state, write_state
from berhureg.storage.migrations import FORMAT, check_format

STATE = {
    "format": FORMAT,
    "scalars": [None, True, 2**70, 0.1, float("nan"), float("inf"), -float("inf"), "µ\n\udc80"],
    "keys": {"$array": "text", "$float": "nan", "$$": 1, "": {}},
    "matrix": np.asfortranarray([[1.0, np.nan], [np.inf, 4.0]]),
    "others": [np.array([True]), np.arange(6, dtype="int8")[::2], np.array(2.5), np.empty((0, 3))],
}


@pytest.fixture
def path(tmp_path):
    write_state(STATE, tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("as_path", [str, lambda path: path])
def test_a_state_comes_back_exactly(path, as_path):
    state = read_state(as_path(path))
    assert repr(state) == repr(STATE)
    assert state["matrix"].flags.f_contiguous


@pytest.mark.parametrize("value", [object(), np.array(["a"], dtype=object), {1: 2}, 1j])
def test_what_is_not_plain_data_is_refused(path, value):
    with pytest.raises(StorageError, match="Cannot save 'odd'"):
        write_state({"format": FORMAT, "odd": value}, path)


@pytest.mark.parametrize("failure", [OSError("disk full"), KeyboardInterrupt()])
def test_a_save_that_fails_midway_leaves_the_earlier_file_and_nothing_else(
    path, monkeypatch, failure
):
    def fail(member, array, allow_pickle):
        member.write(b"half")
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(failure)):
        write_state(STATE, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
def test_permissions_and_links_are_as_with_any_file(path):
    (ordinary := path.with_name("ordinary")).write_text("")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    write_state({"format": FORMAT}, link)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert link.is_symlink()
    assert read_state(path) == {"format": FORMAT}


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere.model"):
        write_state(STATE, tmp_path / "nowhere" / "model")
    with pytest.raises(FileNotFoundError, match="absent"):
        read_state(tmp_path / "absent")
    with pytest.raises(StorageError, match="not a file"):
        write_state(STATE, tmp_path)
    with pytest.raises(StorageError, match="string or a Path"):
        write_state(STATE, io.BytesIO())


def test_every_truncation_is_refused(path):
    content = path.read_bytes()
    for length in range(0, len(content), 13):
        path.write_bytes(content[:length])
        with pytest.raises(StorageError, match="truncated or damaged"):
            read_state(path)


def test_a_damaged_byte_is_refused_or_harmless(path):
    content, refused = path.read_bytes(), 0
    for at in range(0, len(content), 5):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            assert repr(read_state(path)) == repr(STATE)
        except StorageError:
            refused += 1
    assert refused > len(content) // 10


def zipped(name, text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"y,x\n1,2\n", r"save\(\) did not write it"),
        (pickle.dumps({"format": 1}), "looks like a pickle"),
        (zipped("sheet.xml", ""), r"save\(\) did not write it"),
        (zipped("state.json", "[1]"), "no format number"),
        (zipped("state.json", '{"format": 9, "new": {"$array": 7}}'), "format 9 by a newer"),
    ],
    ids=["csv", "pickle", "other zip", "other json", "newer"],
)
def test_a_foreign_file_is_refused(path, content, message):
    path.write_bytes(content)
    with pytest.raises(StorageError, match=f"Cannot load '.*model'.*{message}"):
        read_state(path)


@pytest.mark.parametrize(
    ("state", "message"),
    [({}, "no format"), ({"format": "1"}, "no format"), ({"format": FORMAT + 1}, "Upgrade")],
)
def test_check_format(state, message):
    with pytest.raises(StorageError, match=message):
        check_format(state)
