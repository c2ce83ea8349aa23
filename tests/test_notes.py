"""Notes are told apart by their codes, and reach users as plain strings."""

import copy
import pickle

import pytest
from use_cases import SIZES, study

import jaxmixed as jm
from jaxmixed.notes import Note, warn_of


def test_a_note_keeps_its_code_through_pickle_and_copy():
    note = Note("no_noise", "Words.")
    for other in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (other.code, other) == ("no_noise", "Words.")
    with pytest.raises(KeyError, match="no_such_code"):
        Note("no_such_code", "Words.")


def test_only_the_most_severe_notes_warn():
    with pytest.warns(jm.FitWarning) as caught:
        warn_of([Note("reading", "a"), Note("unidentified", "b"), Note("not_converged", "c")])
    assert [str(warning.message) for warning in caught] == ["c"]


def test_users_get_plain_strings_and_each_warning_once():
    data = study()
    data.loc[0, "value"] = None
    with pytest.warns(jm.FitWarning) as caught:
        selection = jm.select(data, **SIZES, reml=True)
    assert len(caught) == 1
    for notes in (selection.notes, selection.best.notes):
        assert type(notes) is tuple and {type(note) for note in notes} == {str}
