import bz2
import gzip
import lzma

import numpy as np
import pytest

from experiments import datasets

CLEAN = "+1 1:0.5 3:-2\n-1\n-1 2:1e3\n"
FEATURES = [[0.5, 0, -2], [0, 0, 0], [0, 1000, 0]]

SPELLINGS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "blank lines": f"\n{CLEAN}".replace("\n", " \n\n").encode(),
    "no last newline": CLEAN.strip().encode(),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "typeset": CLEAN.replace(" ", "\xa0").replace("-", "−").encode(),
    "comments in a code page": f"# données\n{CLEAN}".replace("-2", "-2 # 4:1, é").encode("cp1252"),
    "query ids": CLEAN.replace("+1", "+1 qid:7").encode(),
    "indices from zero": b"1 0:0.5 2:-2\n-1\n-1 1:1000\n",
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "gz of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
}

FAULTS = {
    "CSV": (b"label,a,b\n1,0.5,2\n", "line 1: looks like CSV"),
    "semicolons": (b"1;0,5;2\n", "line 1: looks like CSV"),
    "table": (b"1\t0.5\t2\n", "line 1: looks like CSV"),
    "one column": (b"1\n2\n", "no line has an index:value pair"),
    "empty": (b"", "the file is empty"),
    "only comments": (b"# nothing\n\n", "the file is empty"),
    "NaN": (b"1 1:1\n\n-1 2:nan\n", "line 3: the value 'nan' of feature 2 is not a finite number"),
    "overflow": (b"1 1:1e999\n", "line 1: the value '1e999'"),
    "decimal comma": (b"1 1:0,5\n", "line 1: the value '0,5'"),
    "NaN label": (b"nan 1:1\n", "line 1: the label 'nan'"),
    "no label": (b"1:1 2:1\n", "line 1: the label '1:1'"),
    "index of 10^12": (b"1 1000000000000:1\n", "line 1: the feature index 1000000000000 is above"),
    "index of 10^9": (b"1 1000000000:1\n", "line 1: the feature index 1000000000 is above"),
    "negative index": (b"1 -1:1\n", "line 1: expected index:value, found '-1:1'"),
    "repeated index": (b"1 2:1 2:1\n", "line 1: feature indices must increase, but 2 follows 2"),
    "cut in a line": (b"1 1:1\n-1 1:1 2", "line 2: expected index:value, found '2'"),
    "cut gz": (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    "cut bz2": (bz2.compress(CLEAN.encode())[:-9], "cut short"),
    "spreadsheet": (b"PK\x03\x04\x14\x00\x00\x00", "binary file"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_is_the_same_data(tmp_path, spelling):
    (tmp_path / "mine").write_bytes(SPELLINGS[spelling])
    data = datasets.load(str(tmp_path / "mine"))
    np.testing.assert_array_equal(data.features.toarray(), FEATURES)
    np.testing.assert_array_equal(data.labels, [1, -1, -1])
    assert (data.name, data.note) == ("mine", "from the file mine")
    assert data.features.indices.dtype == np.int32


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(tmp_path, refusal, fault):
    content, cause = FAULTS[fault]
    (tmp_path / "mine").write_bytes(content)
    message = refusal(datasets.load, tmp_path / "mine")
    assert message.startswith(f"{tmp_path / 'mine'}: ")
    assert cause in message


def test_a_folder_or_a_missing_file_is_refused(tmp_path, refusal):
    assert "directory" in refusal(datasets.load, tmp_path)
    assert "mushrooms" in refusal(datasets.load, "mushroom")
    assert "No such file" in refusal(datasets.load_pair, tmp_path / "a", tmp_path / "b")


@pytest.mark.parametrize("first", [0, 1])
def test_a_pair_shares_its_columns(tmp_path, first):
    (tmp_path / "train").write_text(f"1 {first + 1}:5 {first + 2}:6\n")
    (tmp_path / "test").write_text(f"2 {first}:7 {first + 1}:8\n")
    train, test = datasets.load_pair(tmp_path / "train", tmp_path / "test")
    assert train.features.toarray().tolist() == [[0, 5, 6]]
    assert test.features.toarray().tolist() == [[7, 8, 0]]
    assert (train.labels.tolist(), test.labels.tolist()) == ([1], [2])
