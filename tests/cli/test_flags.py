import pytest

from jaxmixed.cli.parser import in_flags


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("Raise max_steps or use method='auto'.", "Raise --max-steps or use --method auto."),
        ("with mean_basis=79 the subjects' curves", "with --mean-basis 79 the subjects' curves"),
        ("domain must be two times; widen the domain.", "--domain must be two times; widen the domain."),
        ("beyond domain=[0, 2.5].", "beyond --domain 0 2.5."),
        ("Fit with covariates= or reml=True.", "Fit with --covariates or --reml."),
        ("Cannot use varying='a + b'.", "Cannot use --varying 'a + b'."),
        ("name it in read_table's missing= (--missing).", "name it in --missing."),
        ('set decimal="," (--decimal ,), or from_wide (--wide)', "set --decimal ,, or --wide"),
    ],
)
def test_arguments_become_flags(message, reworded):
    assert in_flags(message) == reworded


@pytest.mark.parametrize(
    "message",
    [
        "Column 'time_unit' has 'rank=3' in time_unit.csv",
        "bs(age, df=4) has no time or value",
        "Use --max-steps.",
    ],
)
def test_the_users_words_stay(message):
    assert in_flags(message) == message
