"""Each way of saving a small table gives the clean result, or a message that names the remedy."""

import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [("Zoë", 0, 1234.5), ("Zoë", 1.5, -2.25), ("Bob", 0, 980), ("Bob", 3, 15000.125)]
CLEAN = "subject,time,value\nZoë,0,1234.5\nZoë,1.5,-2.25\nBob,0,980\nBob,3,15000.125\n"
HEADER, *BODY = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*parts):
    return "\n".join(parts) + "\n"


def rows_of(data, **options):
    seen = observe(data, **options)
    return list(zip(seen.labels[seen.subject], seen.time, seen.value, strict=True))


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "visits.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("visits.csv", content)
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": lines(*("  " + line.replace(",", " \t  ") for line in CLEAN.splitlines())),
    "padded cells": CLEAN.replace(",", " , "),
    "quoted after a space": lines(*('"' + line.replace(",", '", "') + '"' for line in CLEAN.splitlines())),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": lines(*('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines())),
    "thousands points": GERMAN.replace("1234", "1.234").replace("15000", "15.000"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234").replace("15000", "15 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("15000.125", '"15,000.125"'),
    "thousands apostrophes": CLEAN.replace("15000", "15'000"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("1234.5", "１２３４．５"),
    "exponent": CLEAN.replace("980", "+9.8E2"),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr crlf": CLEAN.replace("\n", "\r\r\n"),
    "no final line end": CLEAN.strip(),
    "end-of-file mark": CLEAN + "\x1a",
    "empty rows": lines("", HEADER, "", *BODY[:2], ",,", "  ", *BODY[2:], "", ""),
    "title": lines("Growth study", "", HEADER, *BODY),
    "padded title": lines("Growth study,,", "Exported:,2024-03-01,", ",,", HEADER, *BODY),
    "title as wide as the table": lines("Growth study, site B, final", HEADER, *BODY),
    "titles with commas over semicolons": "Study, 2024\nSite, B\n" + GERMAN,
    "units": lines(HEADER, ",days,mg", *BODY),
    "comments": lines("# made by a, b, c", "# 1, 2, 3", HEADER, *BODY),
    "separator hint": "sep=;\n" + GERMAN,
    "header case and spaces": lines(" Subject ,TIME,Value\u00a0", *BODY),
    "repeated header": lines(HEADER, *BODY[:2], HEADER, *BODY[2:]),
    "write.csv": lines('"",' + HEADER, *(f'"{i + 1}",{row}' for i, row in enumerate(BODY))),
    "write.table": lines(HEADER, *(f'"{3 * i + 2}",{row}' for i, row in enumerate(BODY))).replace(",", " "),
    "unquoted write.table": lines(HEADER, *(f"{i + 1},{row}" for i, row in enumerate(BODY))),
    "separator ends each row": lines(HEADER, *(row + "," for row in BODY)),
    "separator ends each line": CLEAN.replace("\n", ",\n"),
    "empty first column": lines(*("," + line for line in CLEAN.splitlines())),
    "notes with other separators": lines(HEADER + ",note", *(row + ",a; b|c 1 2 3 4" for row in BODY)),
    "notes over two lines": lines(HEADER + ",note", *(row + ',"late,\nagain"' for row in BODY)),
    "mostly empty columns": lines(HEADER + ",a,b,c", *(row + ",,," for row in BODY)),
    "doubts in unused columns": lines(HEADER + ",a,b", *(row + ",01/02/2024,<5" for row in BODY)),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(save, form):
    path = save(FORMS[form])
    assert rows_of(path) == ROWS
    assert rows_of(read_table(path)) == ROWS


def test_clean_file_equals_pandas(save):
    path = save(CLEAN)
    pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path))
    assert list(read_table(save(FORMS["write.csv"]))) == ["subject", "time", "value"]


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(GERMAN.encode("utf-16")))))
    assert rows_of("-") == ROWS
    assert rows_of(io.StringIO(CLEAN)) == ROWS


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "#N/A", "NaN", "null", "None", ".", "-", "?", " na "])
def test_missing_values_are_dropped_and_counted(save, gap):
    with pytest.warns(FitWarning, match="Dropped 1 row of 5.*line 6 of visits.csv"):
        assert rows_of(save(CLEAN + f"Bob,4,{gap}\n")) == ROWS


def test_missing_codes(save):
    path = save("subject,time,value\n99,0,-999.0\n99,1,99\n2,0,NA\n2,1,ND\n2,2,1.5\n")
    frame = read_table(path, missing={"Value": [-999, 99, "ND"]})
    assert frame["subject"].tolist() == [99, 99, 2, 2, 2]
    np.testing.assert_array_equal(frame["value"], [np.nan] * 4 + [1.5])


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7"],
        ["1.1", "1.10"],
        ["01.1", "1.10"],
        ["1", "1.0"],
        ["1E2", "100"],
        ["+1", "1"],
        ["0x10", "16"],
        ["1234567890123456789", "1234567890123456788"],
        ["9234567890123456789", "9234567890123456788"],
        ["None", "Nan", "Ann"],
        ["NA", "JB"],
        ["TRUE", "false"],
        ["2024-1-2", "2024-01-02"],
    ],
)
def test_labels_stay_as_typed(save, labels):
    path = save(lines(HEADER, *(f"{label},{t},{t + 0.5}" for label in labels for t in (0, 1))))
    for data in (path, read_table(path)):
        assert sorted(map(str, observe(data).labels)) == sorted(labels)


def test_long_labels_survive_a_missing_one(save):
    path = save(lines(HEADER, "1234567890123456789,0,1", "NA,0,2", "1234567890123456788,1,3"))
    for data in (path, read_table(path)):
        with pytest.warns(FitWarning, match="Dropped 1 row"):
            assert observe(data).labels.tolist() == [1234567890123456788, 1234567890123456789]


def test_subject_called_na(save):
    path = save(CLEAN.replace("Bob", "NA") + "Ann,0,1\n")
    with pytest.warns(FitWarning, match="Dropped 2 rows"):
        assert 'set missing=""' in " ".join(observe(path).notes)
    assert observe(read_table(path, missing="")).labels.tolist() == ["Ann", "NA", "Zoë"]


def test_text_columns_still_serve_as_numbers(save):
    path = save("subject;time;value;dose\na;01;1,5;1,0\na;02;1,50;1\nb;01;1,234;2\n")
    frame = read_table(path, text_columns=["value"])
    assert frame["time"].tolist() == ["01", "02", "01"]
    assert rows_of(frame) == [("a", 1, 1.5), ("a", 2, 1.5), ("b", 1, 1.234)]
    assert observe(frame, covariates=["dose"]).covariates["dose"].tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a,0,1.234\nb,1,987", {}, [1.234, 987]),
        ('a,0.5,"1,234"\nb,1,987', {}, [1234, 987]),
        ("a;0,5;1,234\nb;1;987", {}, [1.234, 987]),
        ("a;0,5;1.234\nb;1;987", {}, [1234, 987]),
        ("a;0;1,234\nb;1;987", {"decimal": ","}, [1.234, 987]),
        ("a;0;1,234\nb;1;987", {"thousands": ","}, [1234, 987]),
        ("a;0;1.234\nb;1;987", {"decimal": "."}, [1.234, 987]),
        ("a;0;1.234\nb;1;987", {"thousands": "."}, [1234, 987]),
        ("a\t0\t1.234\nb\t1\t2.345", {}, [1.234, 2.345]),
    ],
)
def test_marks_are_settled_by_the_file_or_an_option(save, content, options, values):
    path = save(HEADER.replace(",", content[1]) + "\n" + content)
    assert observe(read_table(path, **options)).value.tolist() == values


REFUSALS = {
    "subject;time;value\na;0;1,234\nb;1;987": r"'1,234' at line 2.*--decimal ,.*--thousands ,",
    "subject;time;value\na;0;987\nb;1;1.234": r"'1.234' at line 3.*--decimal \.",
    "subject\ttime\tvalue\na\t0\t987\nb\t1\t1.234": r"'1.234' at line 3.*--thousands \.",
    "subject;time;value\na;0;1.5\nb;1;2,5": "mixes decimal points and commas",
    lines("Title", "", HEADER, BODY[0], "", "Bob,1,<50"): "'value'.*line 6 of visits.csv has '<50'",
    lines(HEADER + ",note", BODY[0] + ',"a\nb"', "Bob,1,<50,"): "line 4 of visits.csv has '<50'",
    CLEAN + "Bob,4,inf\n": "infinite value at line 6",
    CLEAN + "Bob,4,2,5\n": "Line 6 of visits.csv has 4 cells where the header has 3",
    lines(HEADER, "a,0,1,5", "b,1,2,5"): "Line 2 of visits.csv has 4 cells",
    lines(HEADER + ",age", "a,0,1,30", "a,2,30", "b,0,3,40"): "Line 3 of visits.csv has 3 cells",
    lines(HEADER + ",note", 'a,0,1,"', "a,1,2,x", 'b,0,3,"', "b,1,4,"): "Line 2.*quotation mark",
    lines(HEADER + ",note", "a,0,1,x", 'a,1,2,"oops', "b,0,3,", "b,1,4,"): "Line 3.*quotation mark",
    lines(HEADER, "a,01/02/2024,1", "b,03/04/2024,2"): "'01/02/2024' at line 2.*--dayfirst",
    lines(HEADER, "1.23457E+18,0,1", "1.23458E+18,1,2"): "subjects may have merged",
    CLEAN.replace("value", "valeu"): "no column 'value' in visits.csv. Did you mean 'valeu'",
    lines(HEADER + ",value", *(row + ",1" for row in BODY)): "2 columns are called 'value'",
    lines(*BODY): "no column 'subject'.*--header-row",
    HEADER: "no rows",
    "": "empty",
    "<html><table></table></html>": "HTML",
    b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR": "not a text table",
    gzip.compress(CLEAN.encode(), mtime=0)[:-12]: "cut short",
    b"PK\x03\x04 not really": "damaged",
}


@pytest.mark.parametrize(("content", "message"), REFUSALS.items(), ids=range(len(REFUSALS)))
def test_refusal_names_the_cause(save, content, message):
    path = save(content)
    with pytest.raises(DataError, match=message):
        observe(path)
    with pytest.raises(DataError, match=message):
        observe(read_table(path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(HEADER + ",note", BODY[0] + ",ok", *BODY[1:]), "3 rows with fewer cells.*line 3"),
        (CLEAN + "Total,4.5,17212\nSD,1,2\n", "2 rows at the end.*line 6 starts with 'Total'"),
        (lines(HEADER + ",", BODY[0] + ",5", *(row + "," for row in BODY[1:])), "beyond the last header"),
    ],
)
def test_repairs_are_announced(save, content, message):
    with pytest.warns(FitWarning, match=message):
        assert rows_of(save(content)) == ROWS


def test_a_subject_may_be_called_total_or_max(save):
    with pytest.warns(FitWarning, match="'Total' among the subjects"):
        assert observe(save(CLEAN.replace("Bob", "Total"))).n_obs == 4
    assert observe(save(CLEAN + "Max,0,1\n")).n_obs == 5


@pytest.mark.parametrize(("name", "encoding"), [("Иван", "cp1251"), ("Łukasz", "cp1250"), ("山田", "cp932")])
def test_code_page_matters_only_where_it_is_used(save, name, encoding):
    path = save(lines(HEADER + ",who", f"1,0,1,{name}", "2,1,2,Bob").encode(encoding))
    assert rows_of(path) == [(1, 0, 1), (2, 1, 2)]
    with pytest.raises(DataError, match="line 2.*--encoding"):
        observe(path, subject="who")
    assert name in observe(read_table(path, encoding=encoding), subject="who").labels


def test_covariate_with_a_censored_value_is_not_taken_for_a_factor(save):
    path = save(lines(HEADER + ",dose", "a,0,1,5.5", "a,1,2,<5", "b,0,3,7"))
    with pytest.raises(DataError, match="'dose'.*line 3 of visits.csv has '<5'"):
        observe(path, covariates=["dose"])


def test_notes_say_what_was_detected(save):
    notes = " ".join(observe(save(("Study\n" + GERMAN).encode("cp1252"))).notes)
    for part in ("4 rows from visits.csv", "cp1252", "semicolons", "line 2", "decimal commas"):
        assert part in notes


def test_lines_are_not_quoted_once_rows_have_moved(save):
    with pytest.raises(DataError, match="row 4 has '<50'"):
        observe(read_table(save(CLEAN + "Bob,4,<50\n")).iloc[::-1])


def test_stated_layout(save):
    path = save('a "title\n1:2:3\n' + CLEAN.replace(",", ":"))
    assert rows_of(read_table(path, sep=":", header_row=3)) == ROWS


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": "x"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"header_row": 0},
        {"header_row": 99},
        {"sheet": "a"},
        {"text_columns": ["nope"]},
        {"max_bytes": 10},
    ],
)
def test_bad_options(save, options):
    with pytest.raises(DataError):
        read_table(save(CLEAN), **options)


def test_only_local_files(tmp_path):
    for path, message in [
        ("file:///visits.csv", "URL"),
        (tmp_path / "no.csv", "no.csv"),
        (tmp_path, "Cannot"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(path)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_oversized_content_is_refused_before_it_is_unpacked(save, pack):
    path = save(pack(b"1,2,3\n" * 4_000_000))
    read_table(io.StringIO(CLEAN))  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="--max-bytes"):
            read_table(path, max_bytes=1_000_000)
        assert tracemalloc.get_traced_memory()[1] < 8_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("seed", range(40))
def test_random_dialects_round_trip(save, seed):
    rng = np.random.default_rng(seed)
    sep, decimal = rng.choice(list(",;\t| ")), rng.choice(list(".,"))
    names = ["a b", "x,y", "p;q", 'say "hi"', "é", "007", "7", "S-1"]
    rows = [(str(rng.choice(names)), t / 2, round(rng.normal(0, 500), 2)) for t in range(rng.integers(6, 40))]
    order = rng.permutation(3)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=sep, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]).item())
    writer.writerow(np.array(HEADER.split(","))[order])
    for label, *numbers in rows:
        writer.writerow(np.array([label, *(str(x).replace(".", decimal) for x in numbers)])[order])
    assert rows_of(save(text.getvalue())) == rows


def test_a_plain_csv_needs_no_heavy_import(save):
    heavy = "{'jax', 'scipy', 'python_calamine', 'charset_normalizer', 'pyreadstat', 'narwhals'}"
    code = (
        f"import sys, jaxmixed.data.prepare as p; p.observe(sys.argv[1]); print({heavy} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, save(CLEAN)], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("visit day\n0,5\n1,25\n", [0.5, 1.25]),
        ("visit day\n1.125\n2\n", [1.125, 2]),
        ("visit day\n2024-01-02 12:00\n2024-01-03 06:00\n", ["2024-01-02 12:00:00", "2024-01-03 06:00:00"]),
    ],
)
def test_a_single_column(save, content, expected):
    assert read_table(save(content))["visit day"].map(type(expected[0])).tolist() == expected
