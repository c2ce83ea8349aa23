import gzip
import io
import sys
from pathlib import Path

import pandas as pd
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.data.wide import from_wide
from jaxmixed.errors import DataError, FitWarning

pytest.importorskip("rdata")
pytestmark = pytest.mark.filterwarnings("error::jaxmixed.errors.FitWarning")

FILES = Path(__file__).parents[2] / "fixtures" / "r"


@pytest.mark.parametrize(("name", "sheet"), [("visits.rds", None), ("study.rda", "visits")])
def test_columns_keep_their_meaning(name, sheet):
    table = read_table(FILES / name, sheet=sheet)
    assert table["arm"].cat.categories.tolist() == ["placebo", "drug"]
    known = {name: table[name].dropna().tolist() for name in table}
    assert known["arm"] == ["placebo", "placebo", "drug"]
    assert (known["row"], known["count"], known["fasted"]) == ([1, 2, 3, 4], [1, 3, 4], [True, False, True])
    assert known["remark"] == ["late", "NA", ""]
    assert str(known["taken"][0]) == "2024-03-31 12:00:00+02:00"
    assert known["elapsed"] == list(pd.to_timedelta([-0.5, 12, 36], unit="h"))
    assert known["scaled"][1] == 0
    with pytest.warns(FitWarning, match="Dropped 1 row"):
        seen = observe(table)
    assert (seen.labels.tolist(), seen.time.tolist(), seen.axis.kind) == (["Bob", "Zoë"], [0, 7, 0], "date")


def test_several_data_frames_need_a_choice():
    with pytest.raises(DataError, match="'visits', 'doses'.*--sheet"):
        read_table(FILES / "study.rda")
    assert from_wide(read_table(FILES / "study.rda", sheet=2))["row_name"].tolist() == [*"aabb"]


def test_refusals(monkeypatch):
    with pytest.raises(DataError, match="R file with no data frame"):
        read_table(FILES / "vector.rds")
    with pytest.raises(DataError, match="max_bytes"):
        read_table(FILES / "billion.rds")
    with pytest.raises(DataError, match="R file that cannot be read"):
        read_table(io.BytesIO(gzip.decompress((FILES / "visits.rds").read_bytes())[:300]))
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match="r-files"):
        read_table(FILES / "visits.rds")
