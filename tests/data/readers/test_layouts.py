"""Exports of labs and devices: rows that are not data, and text whose encoding is in doubt."""

import io

import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.data.wide import from_wide
from jaxmixed.errors import DataError, FitWarning

pytestmark = pytest.mark.filterwarnings("error")

MICE = ["id,0,7,14", "m1,20.1,21.5,22.0", "m2,19.8,20.9,23.1", "m3,20.4,20.2,22.6", "m4,21.0,22.2,24.3"]
LONG = ["subject,time,value", *(f"p{i},{t},{i + t}.5" for i in range(4) for t in range(3))]


def text(*lines):
    return io.StringIO("\n".join(lines) + "\n")


@pytest.mark.parametrize(
    "titles",
    [
        ["Sensor export,Created,03-11-2025 09:14,By,Clinic"],
        ["Sensor export,Created by,Clinic,Ward,East", "Jo Bloggs,1970-05-01"],
        ["Device,Model X,Serial,88123,Firmware,2.1,Mode,auto,Gain,4", "", "Interval,15,min"],
        ["Exported,2025-11-03,09:14,12"],
    ],
)
@pytest.mark.parametrize("padded", [False, True])
def test_header_below_titles_when_most_columns_are_empty(titles, padded):
    header = "Device,Stamp,Kind,Glucose,Scan,Insulin,Food,Ketone,Notes,Change"
    titles = [line + "," * (9 - line.count(",")) * padded for line in titles]
    table = read_table(text(*titles, header, *(f"X,2025-11-03 0{h}:00,0,{90 + h},,,,,," for h in range(9))))
    assert list(table) == header.split(",")
    assert table["Glucose"].tolist() == list(range(90, 99))


@pytest.mark.parametrize(
    "units",
    [",h,ng/mL", "-,(days),[kg]", "text,hh:mm,%", ",min,°C", ",weeks,10^9/L", ",,mmHg", ",d,mL/min/1.73m2"],
)
def test_a_row_of_units_is_skipped(units):
    seen = observe(text(LONG[0], units, *LONG[1:]))
    assert (seen.n_obs, seen.n_dropped) == (12, 0)
    assert "Skipped the units in line 2" in " ".join(seen.notes)


def test_a_space_in_a_timestamp_is_not_the_separator():
    rows = (f"3/11/25 {hour}:15,1,{90 + hour},,,," for hour in range(12))
    table = read_table(text("Daily report,By,A Clinic,,,,", "Time,Kind,Glucose,Scan,Food,Dose,Note", *rows))
    assert table["Glucose"].tolist() == list(range(90, 102))


def test_words_in_the_first_row_are_not_taken_for_units():
    with pytest.raises(DataError, match="line 2.*'late'"):
        observe(text(LONG[0], "p0,late,refused", *LONG[1:]))


@pytest.mark.parametrize(
    "labels",
    [
        ["Mean", "Std Dev"],
        ["N", "Mean", "SD", "SEM"],
        ["AVERAGE", "STDEV.S", "CV%"],
        ["Mean (n=4)", "Std. Error of Mean", "Lower 95% CI", "Upper 95% CI"],
        ["Group mean", "S.E.M."],
        ["Min", "Max"],
        ["Median", "25th percentile", "IQR"],
        ["Avg."],
        ["Mean", "Skewness", "Change from start"],
        ["SD"],
        ["Mittelwert", "Standardabweichung"],
        ["Moyenne", "Écart-type"],
        ["Mean control", "Mean treated"],
    ],
)
def test_closing_summaries_are_left_out(labels):
    rows = [f"{label},1.0,2.0,3.0" for label in labels]
    with pytest.warns(FitWarning, match=f"Left out {len(labels)} rows? at the end.*line 6"):
        assert read_table(text(*MICE, *rows))["id"].tolist() == ["m1", "m2", "m3", "m4"]


def test_summaries_beside_the_first_column_or_above_a_footnote():
    rows = [
        "arm," + MICE[0],
        *("a," + row for row in MICE[1:]),
        ",,,,",
        ",Mean,1,2,3",
        ",SD,1,1,1",
        "* fasted,,,,",
    ]
    with pytest.warns(FitWarning, match="Left out 3 rows"):
        assert len(read_table(text(*rows))) == 4


def test_a_mean_at_each_time_of_a_long_table():
    with pytest.warns(FitWarning, match="Left out 3 rows"):
        assert observe(text(*LONG, "Mean,0,2", "Mean,1,3", "Mean,2,4")).n_subjects == 4


def test_summaries_between_groups():
    summaries = ["Average,1,2,3", "SD,1,1,1"]
    with pytest.warns(FitWarning, match="Left out 4 rows.*line 4"):
        assert read_table(text(*MICE[:3], *summaries, *MICE[3:], *summaries))["id"].tolist() == [
            "m1",
            "m2",
            "m3",
            "m4",
        ]
    with pytest.warns(FitWarning, match="'Average' among the subjects"):
        observe(from_wide(text(MICE[0], "Ann,1,2,4", "Average,1,2,3", "Bob,1,2,2")), subject="id")


@pytest.mark.parametrize(
    "labels",
    [["Rex", "Bella", "Max"], ["RI", "SC", "SD"], ["L", "M", "N"], ["Q1", "Q2", "Q3"], ["Li", "Wei", "Min"]],
)
def test_last_subject_may_look_like_a_statistic(labels):
    assert read_table(text("id,0,7", *(f"{label},1.5,2" for label in labels)))["id"].tolist() == labels


@pytest.mark.parametrize(
    "between",
    [["id,0,3,14"], ["", "Cohort 2,,,", "ID,0,3,14"], [",,,", "Treated,0,3,14"], ["Animal,0,3,14"]],
    ids=["bare", "title", "group", "other word"],
)
def test_a_second_header_gives_its_own_times(between):
    with pytest.warns(FitWarning, match="Another table starts at line"):
        long = from_wide(text(*MICE, *between, "m5,20.5,21.0,25.5"))
    assert long["id"].unique().tolist() == ["m1", "m2", "m3", "m4", "m5"]
    assert sorted(long.query("id == 'm5'")[["time", "value"]].to_numpy().tolist()) == [
        [0, 20.5],
        [3, 21],
        [14, 25.5],
    ]
    assert long.query("id == 'm1'")["time"].tolist() == [0, 7, 14]


def test_a_second_header_of_visits_or_in_another_order():
    with pytest.warns(FitWarning, match="Another table"):
        long = from_wide(text("id,day 0,day 7", "a,1,2", "b,3,4", "id,day 0,day 9", "c,5,6"))
    assert long["time"].tolist() == [0, 7, 0, 7, 0, 9]
    with pytest.warns(FitWarning, match="Another table"):
        table = read_table(text(*LONG, "Subject,Value,Time", "p9,7.5,1"))
    assert table.iloc[-1].tolist() == ["p9", 1, 7.5]


def test_a_second_header_under_a_groups_name():
    assert (
        len(from_wide(text("Control,0,7,14", "a,20,22,25", "b,21,22,24", "Treated,0,7,14", "c,23,24,25")))
        == 9
    )
    with pytest.raises(DataError, match="Line 6.*starts another table"):
        read_table(text(*MICE, "id,0,3,7,14", "m5,1,2,3,4"))
    with pytest.warns(FitWarning, match="Another table"):  # as a sheet pads it
        wider = ["id,0,3,7,14", *(f"t{k},1,2,3,4" for k in range(9))]
        assert len(from_wide(text(*(row + "," for row in MICE), *wider))) == 12 + 36


def test_rising_data_are_not_a_header():
    assert len(from_wide(text("id,0,1,2", "m1,1,2,4", "m2,2,3,3", "", "m3,0,1,2", "m4,0.5,1.5,2"))) == 12
    assert len(from_wide(text("id,0,7,14", "a,1,5,9", "b,0,4,8", "c,2,6,11", "d,1,3,7"))) == 12
    assert len(from_wide(text("id,0,7,14", "a,0,5,9", "", "b,0,4,8", "c,0,6,11", "", "d,0,3,7"))) == 12


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1254") for name in ("Yıldız", "Erdoğan", "Şahin")),
        *(
            (name, "cp1250")
            for name in ("Babić", "Mlakar Kovačev", "Đurić", "Němec", "Michał", "Kamiński", "Győri")
        ),
    ],
)
def test_eastern_names_are_never_respelt_in_silence(name, encoding):
    content = f"subject,time,value\n{name},0,1\nBob,1,2\n".encode(encoding)
    with pytest.raises((FitWarning, DataError), match="encoding"):
        observe(io.BytesIO(content))
    assert read_table(io.BytesIO(content), encoding=encoding)["subject"][0] == name


def test_western_names_need_no_warning():
    names = [
        "Hélène",
        "Geneviève",
        "Lefèvre",
        "Søren",
        "Kjær",
        "Bjørn",
        "Muñoz",
        "João",
        "Simões",
        "Müller",
        "Niccolò",
        "Åsa",
        "Cœur",
        "François",
        "mm³",
    ]
    content = "\n".join(["name,n", *(f"{name},1" for name in names)]).encode("cp1252")
    assert read_table(io.BytesIO(content))["name"].tolist() == names


def test_percentages_are_read_as_written():
    seen = observe(text("subject;time;value", "a;0;10,7%", "a;1;9 %", "b;0;0", "b;1;-0,5%"))
    assert seen.value.tolist() == [10.7, 9, 0, -0.5]
    assert "50% is 50" in " ".join(seen.notes)
    assert read_table(text("id,fat", *(f"a,{k}.5%" for k in range(20))))["fat"].iloc[3] == 3.5
    with pytest.raises(DataError, match="'0.2' at line 3.*percentage or a fraction"):
        observe(text(LONG[0], "a,0,10.7%", "b,1,0.2"))


@pytest.mark.parametrize("cell", ["<50", "< 0.05", ">1e6", "≤20", "BLQ", "<LLOQ"])
def test_a_detection_limit_is_called_one(cell):
    with pytest.raises(DataError, match="line 14.*detection limit") as caught:
        observe(text(*LONG, f"p3,5,{cell}"))
    assert "empty" not in str(caught.value) and "missing" not in str(caught.value)
