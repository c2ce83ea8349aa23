"""Excel's clock formats, and OpenDocument files."""

import datetime as dt
import io
import zipfile

import openpyxl
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers import excel_times
from jaxmixed.data.readers.read import read_table
from jaxmixed.data.wide import from_wide
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error::jaxmixed.errors.FitWarning")

HEADER = ["subject", "time", "value"]


def excel(rows, formats, year=1900):
    """`formats` are by range of cells."""
    book = openpyxl.Workbook()
    if year == 1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in rows:
        book.active.append(row)
    for cells, number_format in formats.items():
        for row in book.active[cells]:
            for cell in row:
                cell.number_format = number_format
    book.save(content := io.BytesIO())
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize("year", [1900, 1904])
@pytest.mark.parametrize("number_format", ["h:mm:ss", "hh:mm", "[h]:mm", "mm:ss", "h:mm AM/PM"])
@pytest.mark.parametrize("hours", [[-0.5, 0, 12, 24, 36, 1428, 1452], [24, 30, 48]])
def test_elapsed_times_in_a_clock_format(hours, number_format, year):
    rows = [HEADER, *([k, h / 24, k] for k, h in enumerate(hours))]
    assert (
        observe(excel(rows, {f"B2:B{len(rows)}": number_format}, year), time_unit="h").time.tolist() == hours
    )


def test_elapsed_times_as_headers():
    long = from_wide(excel([["id", 0, 0.5, 1, 1.5], ["a", 1, 2, 3, 4], ["b", 2, 3, 4, 5]], {"B1:E1": "h:mm"}))
    assert observe(long, subject="id", time_unit="h").time.tolist() == [0, 12, 24, 36] * 2


def test_elapsed_times_of_old_excel_files_come_from_the_calendar():
    rows = [[dt.time(6)], [dt.date(1900, 1, 1)], [dt.datetime(1900, 3, 1, 12)]]
    excel_times.restore_elapsed(rows, None)
    assert rows == [[dt.time(6)], [dt.timedelta(1)], [dt.timedelta(61.5)]]


def test_real_dates_stay_dates():
    rows = [HEADER, ["a", dt.date(1900, 1, 1), 1], ["b", dt.date(1900, 6, 1), 2]]
    assert observe(excel(rows, {})).axis.origin == "1900-01-01T00:00:00"
    rows = [HEADER, ["a", 45_292.75, 1], ["b", 45_293.25, 2]]
    assert observe(excel(rows, {"B2:B3": "h:mm"})).axis.origin == "2024-01-01T18:00:00"


@pytest.mark.parametrize("wild", [3e6, 9e8, 1e300, -1e10])
@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "yyyy-mm-dd", "h:mm"])
def test_a_time_out_of_range_in_an_unused_column(wild, number_format):
    rows = [[*HEADER, "other"], ["a", 0.25, 1, 0.5], ["b", 1.5, 2, wild]]
    assert observe(excel(rows, {"B2:B3": "[h]:mm", "D2:D3": number_format})).time.tolist() == [6, 36]


def test_a_number_that_the_reader_cannot_take_is_no_crash():
    with pytest.raises(DataError, match="cannot be read as a workbook"):
        read_table(excel([HEADER, ["a", -1e300, 1]], {"B2:B2": "h:mm"}))


def cell(value, extra=""):
    if isinstance(value, str):
        opening = f'<table:table-cell office:value-type="string" {extra}>'
        return value if value.startswith("<") else f"{opening}<text:p>{value}</text:p></table:table-cell>"
    return f'<table:table-cell office:value-type="float" office:value="{value}" {extra}/>'


def row(*cells, repeat=1):
    content = "".join(map(cell, cells))
    return f'<table:table-row table:number-rows-repeated="{repeat}">{content}</table:table-row>'


def gap(columns):
    return f'<table:table-cell table:number-columns-repeated="{columns}"/>'


def ods(*sheets):
    hidden = '<style:style style:name="t1" style:family="table">'
    hidden += '<style:table-properties table:display="false"/></style:style>'
    tables = "".join(
        f'<table:table table:name="S{k}" table:style-name="t{k}">{"".join(rows)}</table:table>'
        for k, rows in enumerate(sheets)
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content><office:automatic-styles>{hidden}</office:automatic-styles><office:body>"
            f"<office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>",
        )
    return io.BytesIO(content.getvalue())


TABLE = [row(*HEADER), row("a", 0, 1.5), row("b", 1, 2.5)]


def test_ods_with_titles_a_hidden_sheet_and_formatted_empty_cells():
    sheet = [row("Study"), row(gap(1024), repeat=2), *TABLE, row(gap(16_384), repeat=1_048_000)]
    assert observe(ods(sheet, [*TABLE, row("c", 2, 9)])).value.tolist() == [1.5, 2.5]


def test_ods_label_merged_down_its_rows():
    merged = cell("c", 'table:number-rows-spanned="2" table:number-columns-spanned="1"')
    sheet = [row(gap(3), repeat=2), *TABLE, row(merged, 0, 3), row("<table:covered-table-cell/>", 1, 4)]
    assert read_table(ods(sheet))["subject"].tolist() == ["a", "b", "c", "c"]


@pytest.mark.parametrize(
    "attributes",
    [
        'office:value-type="float" office:value="0"',
        'office:value-type="string" office:string-value="" calcext:value-type="error"',
        'office:value-type="string"',
        "",
    ],
)
def test_ods_error_cells_are_missing(attributes):
    error = (
        f'<table:table-cell table:formula="of:=1/0" {attributes}><text:p>#DIV/0!</text:p></table:table-cell>'
    )
    with pytest.warns(FitWarning, match="Dropped 1 row.*row 4"):
        assert observe(ods([*TABLE, row("b", 2, error)])).value.tolist() == [1.5, 2.5]


def test_ods_durations():
    times = ["-PT00H30M00S", "PT01H30M00S", "PT24H00M00S", "PT36H15M00S", "P2DT0H0M0S"]
    cells = [f'<table:table-cell office:value-type="time" office:time-value="{time}"/>' for time in times]
    sheet = [row(*HEADER), *(row(k, time, k) for k, time in enumerate(cells))]
    assert observe(ods(sheet), time_unit="hours").time.tolist() == [-0.5, 1.5, 24, 36.25, 48]


@pytest.mark.parametrize(
    "sheets",
    [
        [[*TABLE, row(gap(1), repeat=50_000), row(gap(50), "stray")]],
        [[*TABLE, row(cell(1, 'table:number-columns-repeated="1000"'), repeat=1000)]],
        [[*TABLE, row("x" * 5000, repeat=5000)]],
        [[*TABLE, row('x<text:s text:c="20000000"/>')]],
        [TABLE, *[[row(1, repeat=100_000)]] * 3],
    ],
    ids=["stray cell", "repeats", "repeated text", "spaces", "other sheets"],
)
def test_ods_keeps_to_the_size_limit(sheets):
    with pytest.raises(DataError, match="max_bytes"):
        read_table(ods(*sheets), max_bytes=10**7)
