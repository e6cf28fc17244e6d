"""A polymer's environment, as people save it."""

import numpy as np
import pandas as pd
import pytest

import pfk
from pfk.files.matrix import read_environment
from pfk.files.sources import read_grid
from tests.files.test_series import workbook

pytestmark = pytest.mark.quick

FIELD = np.array([[0, 0, 1.5, 0, 0], [0, 5, 0, -2.25, 0], [np.inf, 0, 4, 0, 2]])
CLEAN = "\n".join(",".join(map(str, row)) for row in FIELD) + "\n"
SAME = {
    "clean": CLEAN,
    "spaces": CLEAN.replace(",", "  "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted": "\n".join(",".join(f'"{v}"' for v in row) for row in FIELD),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "blank-looking rows": CLEAN.replace("\n", '\n , ,,,\n \n""\n', 1) + ",,,,\n",
    "a title and a comment": f"Energies\n# made in 2020, by 3 of us\n{CLEAN}Source: made up\n",
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "pandas": pd.DataFrame(FIELD).to_csv(),
    "pandas without its index": pd.DataFrame(FIELD).to_csv(index=False),
    "names": pd.DataFrame(FIELD, range(1, 4), list("abcde")).to_csv(),
    "workbook": workbook([[str(v) if np.isinf(v) else v for v in row] for row in FIELD.tolist()]),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "field").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_environment(read_grid(str(tmp_path / "field"), square=True))

    return read


@pytest.mark.parametrize("form", SAME)
def test_the_same_environment(read, form):
    np.testing.assert_array_equal(read(SAME[form]), FIELD)


def test_sites_out_of_reach_may_be_empty(read):
    np.testing.assert_array_equal(read(",1.5,\n2,,3\n"), [[np.nan, 1.5, np.nan], [2, np.nan, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", "high"), "Line 2: 'high'"),
        (CLEAN.replace(",-2.25", ""), "Line 2 has 4 cells"),
        (CLEAN + CLEAN, "6 times needs 11"),
        ("", "no numbers"),
    ],
)
def test_what_is_no_environment_is_refused(read, content, message):
    with pytest.raises(pfk.InputError, match=message):
        read(content)
