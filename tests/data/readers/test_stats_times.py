"""The stored number under each format, against the date or duration that the program's manual gives it."""

import numpy as np
import pandas as pd
import pytest

from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.read import read_table
from jaxmixed.errors import FitWarning

pyreadstat = pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("error::jaxmixed.errors.FitWarning")

DAY, NOON = pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01 12:00")
DAYS = 21_915  # from 1960 to 2020
ELAPSED = [(36 * 3600, pd.Timedelta(hours=36)), (-1800, pd.Timedelta(minutes=-30))]
MEANINGS = [
    ("xport", "TIME8. TIME12.2 HHMM5. HOUR4. MMSS8. E8601TM8. TOD8. TIMEAMPM11.", ELAPSED),
    ("xport", "DATE9. YYMMDD10. MMDDYYS10. MONYY7. WORDDATE18. E8601DA10. YYQ6. JULIAN7.", [(DAYS, DAY)]),
    (
        "xport",
        "DATETIME20. DTDATE9. E8601DN10. B8601DT19. DATEAMPM22. TOD8.",
        [((DAYS + 0.5) * 86_400, NOON)],
    ),
    ("xport", "BEST12. COMMA8. PERCENT8.", [(7.5, 7.5)]),
    ("sav", "TIME8 TIME11.2 DTIME11 MTIME8", ELAPSED),
    (
        "sav",
        "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10 DATETIME20 YMDHMS19",
        [(12_495_427_200, pd.Timestamp("1978-10-01"))],
    ),
    ("sav", "WKDAY3 MONTH3 F8.2", [(3, 3)]),
    ("dta", "%td %d %tdDD/NN/CCYY %-tdMon_dd,_CCYY", [(DAYS, DAY), (-1, pd.Timestamp("1959-12-31"))]),
    ("dta", "%tc %tcCCYY-NN-DD_HH:MM %tcHH:MM", [((DAYS + 0.5) * 86_400_000, NOON)]),
    ("dta", "%tC", [((DAYS + 0.5) * 86_400_000 + 27_000, NOON)]),
    ("dta", "%tcHH:MM:SS %tcHH:MM %tchh:MM_am", [(1000 * stored, meant) for stored, meant in ELAPSED]),
    ("dta", "%tw", [(60 * 52 + 51, pd.Timestamp("2020-12-23")), (61 * 52, pd.Timestamp("2021-01-01"))]),
    ("dta", "%tm", [(722, pd.Timestamp("2020-03-01")), (-1, pd.Timestamp("1959-12-01"))]),
    ("dta", "%tq", [(241, pd.Timestamp("2020-04-01"))]),
    ("dta", "%th", [(121, pd.Timestamp("2020-07-01"))]),
    ("dta", "%ty %9.0g", [(2020, 2020)]),
]


def saved(folder, kind, columns, **formats):
    getattr(pyreadstat, f"write_{kind}")(
        pd.DataFrame(columns, dtype=float), str(folder / "a"), variable_format=formats
    )
    return folder / "a"


@pytest.mark.parametrize(("kind", "formats", "pairs"), MEANINGS)
def test_formats(tmp_path, kind, formats, pairs):
    stored, meant = zip(*pairs, strict=True)
    names = {f"v{k}": name for k, name in enumerate(formats.split())}
    table = read_table(saved(tmp_path, kind, dict.fromkeys(names, [*stored, np.nan, stored[0]]), **names))
    for column, name in names.items():
        assert table[column].dropna().tolist() == [*meant, meant[0]], name


@pytest.mark.parametrize(
    ("kind", "name"), [("dta", "%td"), ("dta", "%tm"), ("xport", "DATE9."), ("sav", "DATE11")]
)
@pytest.mark.parametrize("wild", [9e12, -9e30])
def test_a_date_out_of_range_matters_only_where_it_is_used(tmp_path, kind, name, wild):
    columns = {"subject": [1, 2, 2], "time": [0, 1, 2], "value": [1, 2, 3], "seen": [100, 200, wild]}
    path = saved(tmp_path, kind, columns, seen=name)
    assert observe(path).n_obs == 3
    with pytest.warns(FitWarning, match="'seen' has 1 number beyond any date.*data row 3"):
        assert observe(path, time="seen").n_obs == 2


def test_missing_codes_apply_to_the_stored_number(tmp_path):
    table = read_table(saved(tmp_path, "dta", {"seen": [0, 99_999]}, seen="%td"), missing=99_999)
    assert table["seen"].isna().tolist() == [False, True]
