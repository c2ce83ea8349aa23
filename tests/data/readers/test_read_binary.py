import datetime as dt
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error::jaxmixed.errors.FitWarning")

HEADER = ["subject", "time", "value"]
BODY = [[1, 0, 1.234], [1, 1.5, -0.25], [2, 0, 1e-7], [2, 3, 980]]


def rows_of(data):
    seen = observe(data)
    return [list(row) for row in zip(seen.labels[seen.subject], seen.time, seen.value, strict=True)]


def workbook(folder, edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(sheet)
    book.save(folder / "visits.xlsx")
    return folder / "visits.xlsx"


def test_excel_with_a_cover_titles_and_margins(tmp_path):
    rows = [["Growth study"], [], *([None, *row] for row in [HEADER, *BODY[:2], [], *BODY[2:]])]
    path = workbook(tmp_path, cover=[["About"], ["Version", 2]], blank=[], data=rows)
    assert rows_of(path) == rows_of(read_table(path)) == BODY
    assert read_table(path)["subject"].dtype == np.int64


def test_several_tables_need_a_choice(tmp_path):
    path = workbook(tmp_path, raw=[HEADER, *BODY[1:]], clean=[HEADER, *BODY])
    with pytest.raises(DataError, match="'raw', 'clean'.*--sheet"):
        observe(path)
    for sheet in ("clean", "Clean ", 2, "2"):
        assert rows_of(read_table(path, sheet=sheet)) == BODY
    for sheet in ("other", 0, 3):
        with pytest.raises(DataError, match="no sheet"):
            read_table(path, sheet=sheet)


def test_excel_labels_dates_and_numbers_typed_as_text(tmp_path):
    rows = [HEADER, ["007", dt.date(2024, 1, 2), "1,5"], [7, dt.datetime(2024, 1, 5, 12), 1.234]]
    frame = read_table(workbook(tmp_path, data=rows), decimal=",")
    assert rows_of(frame) == [["007", 0, 1.5], ["7", 3.5, 1.234]]


def test_excel_durations(tmp_path):
    rows = [HEADER, [1, dt.time(1, 30), 1], [2, dt.timedelta(hours=26), 2]]
    assert observe(workbook(tmp_path, data=rows), time_unit="hours").time.tolist() == [1.5, 26]


def test_excel_label_merged_down_its_rows(tmp_path):
    assert rows_of(workbook(tmp_path, lambda sheet: sheet.merge_cells("A2:A3"), data=[HEADER, *BODY])) == BODY


@pytest.mark.parametrize(
    ("row", "message"),
    [([2, 4, "<50"], "row 7 of visits.xlsx has '<50'"), ([1234567890123456789, 4, 1], "may have merged")],
)
def test_excel_refusals(tmp_path, row, message):
    with pytest.raises(DataError, match=message):
        observe(workbook(tmp_path, data=[["Title"], HEADER, *BODY, row]))


def test_excel_size_limits(tmp_path):
    with pytest.raises(DataError, match="--max-bytes"):
        read_table(workbook(tmp_path, data=[HEADER, *BODY * 300]), max_bytes=50_000)
    path = workbook(tmp_path, lambda sheet: sheet.cell(1000, 1000, "x"), data=[HEADER, *BODY])
    with pytest.raises(DataError, match="1,000 rows and 1,000 columns"):
        read_table(path, max_bytes=1_000_000)


def test_parquet(tmp_path):
    path = tmp_path / "visits.parquet"
    pd.DataFrame(BODY, columns=HEADER).set_index("subject").to_parquet(path)
    assert rows_of(path) == BODY
    read_table(path).to_parquet(path)  # the reader's attrs must be storable
    assert rows_of(path) == BODY
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(DataError, match="Parquet"):
        read_table(path)


def test_parquet_long_labels_and_codes(tmp_path):
    path = tmp_path / "visits.parquet"
    labels = [2**62 + 1, 2**62, None, 2**62]
    pq.write_table(pa.table({"subject": labels, "time": [0, 1, 2, 3], "value": [1, 2, 3, -999]}), path)
    with pytest.warns(FitWarning, match="Dropped 2 rows.*data row 3"):
        assert rows_of(read_table(path, missing=-999)) == [[2**62 + 1, 0, 1], [2**62, 1, 2]]


def test_parquet_size_limit(tmp_path):
    pq.write_table(pa.table({"value": np.zeros(500_000)}), tmp_path / "zeros.parquet")
    with pytest.raises(DataError, match="--max-bytes"):
        read_table(tmp_path / "zeros.parquet", max_bytes=1_000_000)


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_stats_files(tmp_path, kind, monkeypatch):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / f"visits.{kind}"
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(BODY, columns=HEADER, dtype=float), str(path))
    np.testing.assert_allclose(rows_of(path), BODY, rtol=1e-14)
    assert observe(path).labels.dtype == np.int64
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(DataError, match="stats-files"):
        read_table(path)


def test_stata_dates_written_by_pandas(tmp_path):
    pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"subject": ["a", "b"], "time": pd.to_datetime(["2024-01-01", "2024-01-11"])})
    frame.assign(value=[1.0, 2.0]).to_stata(tmp_path / "visits.dta", convert_dates={"time": "td"})
    assert rows_of(tmp_path / "visits.dta") == [["a", 0, 1], ["b", 10, 2]]


def test_workbook_with_bytes_lost(tmp_path):
    path = workbook(tmp_path, data=[HEADER, *BODY])
    whole = path.read_bytes()
    for damaged in (whole[:200] + whole[210:], whole[:-50]):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match="damaged"):
            read_table(path)
