"""A damaged or missing file is named, or changes nothing. A mistyped count can be taken back."""

import itertools
import json
import logging
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import pfk
from pfk.studies import backlog, results, shards, store
from pfk.studies.sharding import num_shards, shards_for, whole_shard

STORED = Path(__file__).parents[1] / "stored"
SMALL = {"lengths": [8], "environments": 4}


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr(results, "_save_as", lambda *arguments: None)


def stored_copy(name, tmp_path):
    return Path(shutil.copytree(STORED / name, tmp_path / name))


def flipped(path, bits):
    """Write the file with each of these bits flipped in turn, and then restore it."""
    data = path.read_bytes()
    for i, bit in bits(len(data)):
        path.write_bytes(data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :])
        yield i, bit
    path.write_bytes(data)


def test_any_flipped_bit_in_a_manifest_is_named_or_changes_nothing(tmp_path):
    folder = stored_copy("study-3-checksum", tmp_path)
    whole = store.open_store(folder)
    assert (whole.environments, whole.settings.marginals) == ({8: 4}, True)
    for where in flipped(folder / "study.json", lambda size: np.ndindex(size, 8)):
        try:
            assert store.open_store(folder) == whole, where
        except pfk.InputError as error:
            assert str(folder / "study.json") in str(error)


@pytest.mark.parametrize("name", ["study-1", "study-2", "study-3"])
def test_an_old_manifest_gives_no_raw_error_and_hides_no_shard(tmp_path, name):
    folder = stored_copy(name, tmp_path)
    whole = store.open_store(folder)
    for where in flipped(folder / "study.json", lambda size: np.ndindex(size, 2)):
        try:
            found = store.open_store(folder)
        except pfk.InputError as error:
            assert "study.json" in str(error)
            continue
        assert found.settings == whole.settings, where
        assert found.files(8, found.environments[8]) == whole.files(8), where
        assert found.settings.legacy or found.environments[8] >= 300, where


def test_a_flipped_bit_in_a_shards_list_of_entries_loses_no_column(tmp_path):
    opened = store.open_store(stored_copy("study-3-checksum", tmp_path))
    (shard,) = opened.files(8)
    whole = opened.read(shard)
    path = opened.path(shard)
    for where in flipped(path, lambda size: itertools.product(range(size - 200, size), (0, 3, 7))):
        found = opened.read(shard)
        assert found is None or all((found[n] == whole[n]).all() for n in whole), where


def test_a_missing_shard_is_named(tmp_path):
    folder = stored_copy("study-3", tmp_path)
    (folder / "shards/8/000000.npz").unlink()
    found = pfk.report(folder)
    assert not found.summary["complete"]
    assert str(folder / "shards/8/000000.npz") in repr(found)


def test_a_rebuilt_manifest_keeps_the_rows_and_columns_that_the_command_leaves_out(tmp_path):
    folder = stored_copy("study-3-checksum", tmp_path)
    whole = pfk.report(folder)
    (folder / "study.json").unlink()
    with pytest.raises(pfk.InputError, match="one beta"):
        pfk.study(folder, beta=[1, 2], **SMALL)
    again = pfk.study(folder, lengths=[8], environments=1, observables={"span": np.ptp})
    assert again.summary == whole.summary


def test_no_beta_is_dropped_in_silence(tmp_path):
    options = {"beta": [2, math.inf], **SMALL}
    whole = pfk.study(tmp_path, **options).summary
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    manifest = tmp_path / "beta=2/study.json"
    for damage in (
        lambda: manifest.write_text(manifest.read_text().replace('"length"', '"lengti"')),
        manifest.unlink,
        lambda: shutil.rmtree(manifest.parent),
    ):
        damage()
        for use in (pfk.report, lambda folder: pfk.study(folder, beta=3, **SMALL)):
            with pytest.raises(pfk.InputError, match=r"beta=2.study\.json is missing"):
                use(tmp_path)
        assert pfk.study(tmp_path, **options).summary == whole
    shutil.copytree(manifest.parent, tmp_path / "beta=1")
    with pytest.raises(pfk.InputError, match="have the same beta"):
        pfk.report(tmp_path)


def test_a_mistyped_count_is_priced_first_and_can_be_taken_back(tmp_path, monkeypatch, caplog):
    def failing(*arguments):
        raise pfk.PfkError("stopped")

    pfk.study(tmp_path, beta=2, **SMALL)
    saved, save = [], store.Store.save_manifest
    with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "pfk"):
        patch.setattr(shards, "compute", failing)
        patch.setattr(store.Store, "save_manifest", lambda s: (saved.append(caplog.text), save(s)))
        with pytest.raises(pfk.PfkError, match="stopped"):
            pfk.study(tmp_path, beta=2, lengths=[8, 32768], environments=10**7)
    assert "Shards to compute: 10,000,2" in saved[0]
    partial = pfk.report(tmp_path).summary
    assert (partial["requested"], partial["environments"]) == (2 * 10**7, [4])
    opened = store.open_store(tmp_path)
    opened.ask_for(32768, 3)
    opened.ask_for(8, 2)
    assert opened.environments == {8: 4, 32768: 3}


def test_a_smaller_count_keeps_every_stored_row_and_fills_the_gaps(tmp_path):
    pfk.study(tmp_path, beta=2, **SMALL)
    opened = store.open_store(tmp_path)
    opened.ask_for(8, 10**6)
    opened.save_manifest()
    third = whole_shard(opened.settings, 8, 2)
    opened.write(third, shards.compute(opened.settings, third, {}, None, pfk.__version__))
    found = pfk.study(tmp_path, beta=2, **SMALL).summary
    assert (found["complete"], found["environments"]) == (True, [third.stop])


@pytest.mark.parametrize("name", ["study-1", "study-3"])
@pytest.mark.parametrize("count", [1, 256, 257, 301, 2048, 2049, 100_000])
def test_the_work_that_is_counted_is_the_work_that_is_done(name, count):
    opened = store.open_store(STORED / name)
    opened.ask_for(8, count)
    todo = backlog.backlog(opened, 8, count)
    assert (todo.shards, todo.environments) == (len(list(todo)), sum(s.size for s in todo))
    *_, last = shards_for(opened.settings, 8, count)
    assert last.first < last.stop == count
    assert num_shards(opened.settings, 8, count) == last.number + 1
