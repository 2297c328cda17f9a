import errno
import os
import stat
import struct

import pandas as pd
import pytest

import mpecblp as blp
from mpecblp.figures import axes, save_figure

pytestmark = pytest.mark.skipif(os.name != "posix", reason="about POSIX files")
TABLE = blp.table(pd.Series([1.5], ["a"], name="b"))
TEXT = TABLE.to_csv()


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("wanted", [0o600, 0o664])
def test_every_writer_keeps_the_mode(nevo_fit, tmp_path, wanted):
    figure = axes()[0].figure
    for write in (nevo_fit.save, TABLE.to_latex, TABLE.to_csv, lambda p: save_figure(figure, p)):
        (path := tmp_path / "old.svg").write_text("old")
        path.chmod(wanted)
        write(path)
        assert (mode(path), path.read_bytes() == b"old") == (wanted, False)
    assert [each.name for each in tmp_path.iterdir()] == ["old.svg"]


def test_a_new_file_follows_the_umask_and_a_successor_is_private_meanwhile(tmp_path, monkeypatch):
    seen, before = [], os.umask(0o027)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(stat.S_IMODE(os.fstat(file).st_mode)))
    try:
        for _ in range(2):
            TABLE.to_csv(tmp_path / "a")
    finally:
        os.umask(before)
    assert (seen, mode(tmp_path / "a")) == ([0o640, 0o600], 0o640)


def test_owner_group_and_access_list_are_kept(tmp_path):
    (path := tmp_path / "a").write_text("old")
    anyone = 2**32 - 1
    entries = [(1, 6, anyone), (2, 4, 77), (4, 0, anyone), (16, 4, anyone), (32, 0, anyone)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.chown(path, 1234, 4321)
        os.setxattr(path, "system.posix_acl_access", access)
    except (OSError, AttributeError):
        pytest.skip("needs root and access lists")
    TABLE.to_csv(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)
    assert os.getxattr(path, "system.posix_acl_access") == access


def test_links_stay_links(tmp_path):
    (link := tmp_path / "link").symlink_to(real := tmp_path / "real")
    for _ in ("dangling", "sound"):
        TABLE.to_csv(link)
        assert (link.is_symlink(), real.read_text()) == (True, TEXT)


def test_pipes_and_devices_are_written_into(tmp_path, capfd):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    TABLE.to_csv(pipe)
    assert (os.read(reader, 100).decode(), pipe.is_fifo()) == (TEXT, True)
    os.close(reader)
    os.write(1, b"before\n")
    TABLE.to_csv("/dev/stdout")
    assert capfd.readouterr().out == "before\n" + TEXT


def test_home_and_long_names(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    TABLE.to_csv("~/" + (name := "n" * 250))
    assert (tmp_path / name).read_text() == TEXT


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("absent/a", "no folder absent"),
        ("absent/", "it is a folder"),
        ("", "it is a folder"),
        ("loop", "symbolic links"),
        ("astray", "no folder .*absent"),
        ("n" * 300, "too long"),
        ("a\0b", "path is needed"),
        (3, "path is needed"),
    ],
)
def test_bad_paths(path, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.symlink("loop", "loop")
    os.symlink("absent/a", "astray")
    with pytest.raises(blp.InputError, match=message):
        TABLE.to_csv(path)
    assert sorted(os.listdir()) == ["astray", "loop"]


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_text("old")
    path.chmod(0o444)
    if os.getuid() == 0:  # who may write anything
        monkeypatch.setattr(os, "access", lambda name, _: bool(mode(name) & stat.S_IWUSR))
    with pytest.raises(blp.InputError, match="read-only"):
        TABLE.to_csv(path)
    assert path.read_text() == "old"


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (path := tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(blp.InputError, match="No space left"):
        TABLE.to_csv(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
