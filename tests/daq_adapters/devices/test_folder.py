import os

import pytest

from daq_adapters.devices.folder import FolderWatcher


class Bench:
    def __init__(self, folder, **options):
        self.now = 0.0
        self.watcher = FolderWatcher(
            folder, lambda path: path.suffix == ".csv", settle_s=1.0, clock=lambda: self.now, **options
        )

    def after(self, seconds):
        self.now += seconds
        return [path.name for path in self.watcher.poll()]


def test_a_file_is_offered_once_it_is_still_and_again_after_a_change(tmp_path):
    bench = Bench(tmp_path)
    for size in range(5):
        (tmp_path / "a.csv").write_bytes(b"1" * size)
        assert bench.after(5) == []
    assert [bench.after(0.6), bench.after(0.6), bench.after(9)] == [[], ["a.csv"], []]
    (tmp_path / "a.csv").write_bytes(b"2")
    assert [bench.after(0), bench.after(1)] == [[], ["a.csv"]]


@pytest.mark.parametrize("existing", [False, True])
def test_which_files_and_in_what_order(tmp_path, existing):
    def write(name, stamp):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"1")
        os.utime(tmp_path / name, (stamp, stamp))

    write("old.csv", 1e9)
    bench = Bench(tmp_path, existing=existing)
    for name in ["day/s10.csv", "day/s2.csv", ".s3.csv", "~$s4.csv", "s5.csv.part", ".sync/s6.csv"]:
        write(name, 2e9)
    assert bench.after(0) == []
    assert bench.after(1) == ["old.csv"] * existing + ["s2.csv", "s10.csv"]


def test_a_file_that_changes_or_goes_before_it_is_copied_is_not_read(tmp_path):
    bench = Bench(tmp_path)
    path = tmp_path / "a.csv"
    path.write_bytes(b"1")
    assert bench.after(0) + bench.after(1) == ["a.csv"]
    path.write_bytes(b"12")
    with bench.watcher.snapshot(path) as copy:
        assert copy is None
    assert bench.after(0) + bench.after(1) == ["a.csv"]
    with bench.watcher.snapshot(path) as copy:
        path.unlink()
        assert copy.read_bytes() == b"12"
    with bench.watcher.snapshot(path) as copy:
        assert copy is None


def test_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError):
        Bench(tmp_path / "nowhere")
