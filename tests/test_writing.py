import errno
import os
import stat
import zipfile

import numpy as np
import pytest

import jaxbeta as jb
from jaxbeta._run import archive
from jaxbeta._run.checkpoint import Checkpoint
from jaxbeta._writing import check_writable, deliver, replacing, write_text
from tests import datasets

posix = pytest.mark.skipif(os.name != "posix", reason="it needs modes, links and pipes")


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_file_keeps_its_mode_and_its_links_also_while_it_is_written(tmp_path, mode):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch()
    target.chmod(mode)
    link.symlink_to("target")
    with replacing(link, "file") as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == mode
        file.write(b"new")
        assert target.read_bytes() == b""
    assert (link.is_symlink(), target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (
        True,
        b"new",
        mode,
    )


def test_a_new_file_has_the_usual_mode_and_may_have_the_longest_name(tmp_path):
    (tmp_path / "usual").touch()
    write_text(tmp_path / ("n" * 255), "file", "new")
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    check_writable(pipe, "file")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_text(pipe, "file", "new")
        assert (reader.read(), pipe.is_fifo()) == (b"new", True)


def test_an_interrupted_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a", "file") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "earlier"}


@posix
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent/a", "folder that exists"),
        ("dangling", "a link to .*absent.*folder that exists"),
        ("loop", "symbolic links"),
        (".", "Is a directory"),
        ("n" * 300, "too long"),
    ],
    ids=lambda value: value[:10],
)
def test_a_bad_path_is_found_beforehand_and_nothing_is_left(tmp_path, name, message):
    (tmp_path / "dangling").symlink_to("absent/a")
    (tmp_path / "loop").symlink_to("loop")
    check_writable(tmp_path / "good", "table")
    with pytest.raises(jb.InputError, match=f"Cannot write the table .*{message}"):
        check_writable(tmp_path / name, "table")
    assert sorted(os.listdir(tmp_path)) == ["dangling", "loop"]


def test_an_output_that_crashes_does_not_stop_the_next(tmp_path):
    with pytest.raises(ZeroDivisionError):
        deliver([lambda: 1 / 0, lambda: write_text(tmp_path / "a", "file", "new")])
    assert (tmp_path / "a").read_text() == "new"


def test_a_search_outlives_its_checkpoints_disk_and_warns_once(tmp_path, monkeypatch):
    data, save = datasets.simulated(), Checkpoint.save

    def save_on_a_full_disk(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr("os.fsync", full_disk)
            save(*arguments, **options)

    monkeypatch.setattr(Checkpoint, "save", save_on_a_full_disk)
    with pytest.warns(jb.JaxbetaWarning, match="checkpoint.*No space left.*goes on") as caught:
        found = jb.select("y ~ .", data, checkpoint=tmp_path / "state")
    assert (len(caught), found.exact, os.listdir(tmp_path)) == (1, True, ["state"])
    assert found.table().equals(jb.select("y ~ .", data).table())


def test_the_papers_outputs_are_checked_before_its_study(tmp_path):
    (tmp_path / "table_joint.md").mkdir()
    with pytest.raises(jb.InputError, match=r"table_joint\.md"):
        jb.reproduce_paper(tmp_path)
    assert not os.listdir(tmp_path / "checkpoints")


def test_a_stored_file_may_be_zipped_again_but_not_expand_without_bound(tmp_path, monkeypatch):
    archive.write_archive(tmp_path / "plain", "result", {}, {"zeros": np.zeros(2**17)})
    with (
        zipfile.ZipFile(tmp_path / "plain") as plain,
        zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    assert len(archive.read_archive(tmp_path / "packed", "result")[1]["zeros"]) == 2**17
    monkeypatch.setattr(archive, "_BYTES_ALWAYS_READ", 2**19)
    assert len(archive.read_archive(tmp_path / "plain", "result")[1]["zeros"]) == 2**17
    with pytest.raises(jb.InputError, match="past the limit"):
        jb.load(tmp_path / "packed")
