import copy
import dataclasses
import datetime as dt
import io
import json
import os
import pickle
import runpy
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import nested_cases
import numpy as np
import pandas as pd
import pytest
from designs import assert_close
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from use_cases import KINDS, SIZES, fitted, study, table_for

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.means import Means
from jaxmixed.model import limits
from jaxmixed.notes import Kind, Note, Severity
from jaxmixed.runtime.atomic import atomic_path
from jaxmixed.storage.archive import Archive, write_archive

FIXTURES = Path(__file__).parents[1] / "fixtures" / "saved"
KNOWN = SIZES | {"random_cov": 1.0, "noise_var": 1.0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.jaxmixed"


def assert_same(first, second):
    """Field by field, so that a field added to a fit and not to the file fails here."""
    if isinstance(first, jm.Fit):
        assert_same(record_of(first), record_of(second))
    elif isinstance(first, tuple) and first and isinstance(first[0], Note):
        assert [(note.code, note) for note in first] == [(note.code, note) for note in second]
    elif type(first) is tuple:
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, Means):  # its other fields stand in for the rows, as `saved` does
        assert (first.empirical, first.marginal) == (second.empirical, second.marginal)
    elif dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            if field.name != "saved":
                assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, pd.DataFrame):
        assert_frame_equal(first, second, check_exact=True)
    elif isinstance(first, pd.Index):
        assert_index_equal(first, second)
    elif isinstance(first, np.ndarray | float):
        assert_array_equal(first, second)
    else:
        assert first == second


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_survives_the_file_pickle_and_copy(kind, path):
    fit, data = fitted(kind), table_for(kind)
    fit.save(path)
    content, loaded = path.read_bytes(), jm.load(path)
    for other in (loaded, pickle.loads(pickle.dumps(fit)), copy.copy(fit), copy.deepcopy(loaded)):
        assert_same(fit, other)
        assert_frame_equal(other.predict(data), fit.predict(data), rtol=1e-12)
        assert not other.convergence.trace.flags.writeable
    loaded.save(path)
    assert path.read_bytes() == content
    fit.save(path, subjects=False)
    shared = pickle.loads(pickle.dumps(jm.load(path)))
    assert_frame_equal(shared.predict(data, data), fit.predict(data, data), rtol=1e-12)
    assert_frame_equal(shared.mean_curve(), fit.mean_curve(), rtol=1e-12)


@pytest.mark.parametrize(
    "label",
    [
        lambda j: f"00{j} é",
        lambda j: 2**62 + j,
        lambda j: j / 4,
        lambda j: ("site", j),
        lambda j: j if j % 2 else str(j),
        lambda j: dt.date(2020, 1, j + 1),
    ],
)
def test_labels_covariates_and_dropped_rows_come_back_as_given(label, path):
    data = study().assign(odd=lambda rows: rows.dose > 0, count=lambda rows: rows.index % 7)
    data["subject"] = [label(j) for j in data.subject]
    data["arm"] = pd.Categorical(data.arm, ["treated", "unused", "control"], ordered=True)
    data.loc[5, "value"] = np.nan
    with pytest.warns(jm.FitWarning, match="Dropped"):
        fit = jm.fit(data, **KNOWN, covariates="arm + odd + count", weights=data.w.to_numpy())
    fit.save(path)
    assert_same(fit, jm.load(path))


def test_without_subjects_nothing_of_them_is_left(path):
    data = study().assign(subject=lambda rows: "secret" + rows.subject.astype(str))
    data = data.set_axis([f"secret row {j}" for j in data.index])
    data.loc["secret row 5", "value"] = np.nan
    with pytest.warns(jm.FitWarning):
        fit = jm.fit(data, **KNOWN)
    for subjects in (True, False):
        fit.save(path, subjects=subjects)
        for private in (b"secret", b"Dropped", data.value.iloc[0].tobytes(), data.time.iloc[0].tobytes()):
            assert (private in path.read_bytes()) == subjects
    shared = jm.load(path)
    assert shared.components().scores is None and set(shared.predict(data).source) == {"mean"}
    assert len(shared.simulate({"time": [1, 2]}, n_subjects=3)) == 6
    for call in (shared.simulate, lambda: shared.fitted, lambda: shared.bootstrap(lambda fit: fit.aic)):
        with pytest.raises(jm.DataError, match="saved with"):
            call()


def test_a_fresh_process_predicts_identically(path, tmp_path):
    fit, rows = fitted("dates"), tmp_path / "rows.pickle"
    fit.save(path)
    table_for("dates").to_pickle(rows)
    code = "import sys, jaxmixed, pandas; _, m, r = sys.argv; "
    code += "jaxmixed.load(m).predict(pandas.read_pickle(r)).to_pickle(r)"
    subprocess.run([sys.executable, "-c", code, path, rows], check=True, timeout=200)
    assert_frame_equal(pd.read_pickle(rows), fit.predict(table_for("dates")), check_exact=True)


def pinned(script, name):
    """The results that a file gives now, and those that it gave when it was made."""
    fit, rows = jm.load(FIXTURES / f"{name}.jaxmixed"), pd.read_csv(FIXTURES / f"{name}-rows.csv")
    found = runpy.run_path(str(FIXTURES / script))["results"](fit, rows)
    return fit, found, pd.read_csv(FIXTURES / f"{name}-results.csv")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("v1-plain", 1e-5),
        ("v1-everything", 1e-3),
        ("v2-skewed", 1e-3),
        ("v2-counts", 1e-4),
        ("v2-days", 0.05),
    ],
)
def test_files_of_earlier_formats_give_their_pinned_results(name, tolerance, path):
    """The tolerance is for known subjects' limits, over their distance. Two levels had another formula."""
    fit, found, then = pinned("make.py" if name < "v2" else "make_v2.py", name)
    width, plugin = then.upper - then.lower, fit.mean_curve(uncertainty="plugin").se[::25]
    assert_allclose(found.estimate, then.estimate, rtol=1e-8)
    assert_allclose([*found.se[: -len(plugin)], *plugin], then.se, rtol=1e-6)
    assert (found - then)[["lower", "upper"]].abs().div(width, axis=0)[:8].max(axis=None) < tolerance
    # The population's intervals had too many degrees of freedom, most of all with few subjects.
    widened = ((found.upper - found.lower) / width)[8:]
    assert widened.between(1 - tolerance, 1 + 3 / fit.n_subjects).all()
    assert_allclose(found.get("z", 0), then.get("z", 0), atol=0.05)
    assert np.isfinite(fit.information()).all()
    for subjects in (True, False):
        fit.save(path, subjects=subjects)
        assert_frame_equal(jm.load(path).mean_curve(), fit.mean_curve(), rtol=1e-9)


@pytest.mark.parametrize("name", ["v3-counts", "v3-shared"])
def test_format_3_files_give_their_pinned_results(name):
    assert_frame_equal(*pinned("make_v3.py", name)[1:], rtol=1e-4)


def test_a_process_saves_its_share_of_two_levels(path):
    table, options = nested_cases.days(), dict(within="day", mean_basis=4, random_basis=2, domain=(0, 1))
    whole, own = jm.fit(table, **options), table[table.subject < 6]
    share = jm.Fit(dataclasses.replace(record_of(whole), data=record_of(jm.fit(own, **options)).data))
    share.save(path)
    assert_frame_equal(jm.load(path).predict(table), share.predict(table), rtol=1e-12)
    assert_allclose(share.predict(own).estimate, whole.predict(own).estimate)
    assert set(jm.load(path).predict(table).source) == {"fit", "mean"}


@pytest.mark.parametrize("kind", ["groups", "large", "counts", "days"])
def test_a_smooth_of_a_few_hundred_rows_is_under_a_megabyte_and_answers_as_before(kind, path):
    table = nested_cases.days(20, fewest_rows=4).assign(group=lambda rows: rows.subject % 4)
    table["value"] = np.exp(table.value / 3).round(0 if kind == "counts" else 9)
    options = {
        "groups": dict(transform="log", random_basis=20),
        "large": dict(transform="log", random_basis=32),
        "counts": dict(family="poisson", random_basis=20),
        "days": dict(within="day"),
    }
    fit = jm.smooth(table, varying="C(group)", **options[kind])

    def answers(fit):
        tables = [fit.predict(table, table), fit.contrast("group", times=[0.5], average="mean")]
        tables += [
            fit.centiles([0.5]),
            fit.features("peak", history=table.head(20).assign(subject=-1)),
        ]
        return np.concatenate([each.select_dtypes(float).to_numpy().ravel() for each in tables])

    for subjects in (False, True):
        fit.save(path, subjects=subjects)
        # Without the rows, a file must hold one triangle of I(θ), in single precision at least,
        # and the subjects' own errors.
        assert path.stat().st_size < 1e6 + (
            0 if subjects else 2 * fit.information().size + 16 * fit.mean_cov.size
        )
        assert_allclose(answers(loaded := jm.load(path)), answers(fit), rtol=1e-11)
    if kind == "large":
        assert record_of(loaded).information.local is None
        assert_close(loaded.information(), fit.information(), 1e-8)
        loaded.save(path, subjects=False)
        assert_close(jm.load(path).information(), fit.information(), 1e-6)


def test_large_arrays_are_packed_without_loss(path):
    full = np.random.default_rng(0).normal(size=(2, 40, 40))
    arrays = dict(full=full, lower=np.tril(full), both=full + full.mT, single=np.round(8 * full) + 0.5)
    write_archive(path, {}, arrays)
    with zipfile.ZipFile(path) as container:
        archive = Archive(container, path.stat().st_size)
        for name, array in arrays.items():
            assert (container.getinfo(f"{name}.npy").file_size < 0.6 * array.nbytes) == (name != "full")
            assert_array_equal(archive.array(name, 2, 40, 40), array, strict=True)


def rewritten(path, members=None, edit=None, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(FIXTURES / "v1-everything.jaxmixed") as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["jaxmixed.json"])
    if edit:
        edit(document)
    content |= {"jaxmixed.json": json.dumps(document)} | (members or {})
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, member in content.items():
            if member is not None:
                archive.writestr(name, member)
    return path


def test_notes_of_format_1_get_codes_and_keep_them(path):
    coded = {
        "Time counts weeks from 2020-01-01.": "reading",
        "Dropped 1 row with a missing entry.": "rows_dropped",
        "Left out 2 empty columns.": "left_out",
        "Column 'diet' enters as a number, with an equal effect for each step.": "numeric_codes",
        "Some entries of Γ are unidentified, because no subject spans both of their times.": "unidentified",
        "The data hardly determine the mean curve near time = 7.": "mean_undetermined",
        "There are too few times to tell noise from differences between subjects.": "few_times",
        "The noise variance is estimated as almost zero.": "no_noise",
    }
    old = jm.load(rewritten(path, edit=lambda document: document.update(notes=list(coded))))
    old.save(path)
    for fit in (old, jm.load(path)):
        assert {str(note): note.code for note in record_of(fit).notes} == coded


def as_format_2(document, notes=(), noise=None):
    document["model"]["cov_prior"]["ceiling"] = 0.0
    noise = noise or document["model"].pop("noise_shape") | {"kind": "changing"}
    document["model"].update(noise=noise, noise_prior=None, robustness=None)
    document["subjects"].update(notes=[], index=None)
    document.update(version=2, robust=None, notes=list(notes))


def test_a_note_from_a_later_release_is_a_remark(path):
    fit = jm.load(rewritten(path, edit=lambda d: as_format_2(d, [{"code": "later", "text": "Words."}])))
    assert [(note.code, note) for note in record_of(fit).notes] == [("remark", "Words.")]


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def huge_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edit": lambda d: d.update(version=4, model=None)}, "newer format 4.*Upgrade"),
        ({"edit": lambda d: d["model"]["random_basis"].update(size=10**6)}, "size: it must be 4 to 40"),
        ({"edit": lambda d: d["model"]["mean_basis"].update(size=6)}, "shape"),
        ({"edit": lambda d: d["model"]["mean_basis"].update(high=1e9)}, "domains"),
        ({"edit": lambda d: d["model"].update(noise_shape=None)}, "does not belong"),
        ({"edit": lambda d: as_format_2(d, noise={"kind": "other"})}, "kind of noise"),
        ({"edit": lambda d: as_format_2(d, ["a note without a code"])}, "damaged"),
        ({"edit": lambda d: d["estimates"].update(noise_var=-1)}, "noise_var"),
        ({"edit": lambda d: d["subjects"]["labels"]["values"].pop()}, "subjects/subject"),
        ({"edit": lambda d: d["subjects"].update(n_dropped=10**12)}, "n_dropped"),
        ({"edit": lambda d: d.pop("criteria")}, "no entry 'criteria'"),
        ({"members": {"jaxmixed.json": None}}, "not a jaxmixed model"),
        ({"members": {"jaxmixed.json": "[" * 100_000}}, "damaged"),
        ({"members": {"mean_coef.npy": None}}, "mean_coef"),
        ({"members": {"mean_coef.npy": npy(np.full(11, np.nan))}}, "values in mean_coef"),
        ({"members": {"mean_coef.npy": npy(np.full(11, None))}}, "type of mean_coef"),
        ({"members": {"trace.npy": huge_header()}}, "size of trace"),
        ({"members": {"mean_root.shape.npy": npy(np.array([11, 10**12]))}}, "shape .* of mean_root"),
        ({"members": {"mean_root.shape.npy": npy(np.array([11, 11]))}}, "no entry 'mean_root.nonzero"),
        ({"edit": lambda d: d.update(correction="from rows", subjects=None)}, "correction"),
        ({"compression": zipfile.ZIP_DEFLATED}, "without compression"),
    ],
)
def test_inconsistent_files_are_refused(change, message, path):
    with pytest.raises(jm.DataError, match=message):
        jm.load(rewritten(path, **change))


def test_truncated_foreign_and_absent_files_are_refused(path):
    whole = (FIXTURES / "v1-plain.jaxmixed").read_bytes()
    cases = [(whole[:end], "truncated") for end in (100, len(whole) // 2, len(whole) - 1)]
    cases += [(other, "not a jaxmixed model") for other in (b"", b"a,b\n1,2\n", pickle.dumps({}))]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(jm.DataError, match=message):
            jm.load(path)
    for absent in (path.parent, path.parent / "absent"):
        with pytest.raises(jm.DataError, match="no file"):
            jm.load(absent)


def test_a_changed_byte_is_refused_or_harmless(path):
    whole, original = (FIXTURES / "v1-plain.jaxmixed").read_bytes(), jm.load(FIXTURES / "v1-plain.jaxmixed")
    for position in range(0, len(whole), 151):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        with suppress(jm.DataError):
            assert_same(original, jm.load(path))


def test_the_limits_admit_the_largest_model_ever_saved():
    assert limits.MAX_SIZE["mean_basis"] >= 200 and limits.MAX_SIZE["random_basis"] >= 40
    assert limits.MAX_MEAN_COLUMNS >= 500 and limits.MAX_DEGREE >= 7


def test_a_failed_write_leaves_the_old_file(path):
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
    for target in (path.parent, path.parent / "absent" / "model"):
        with pytest.raises(jm.DataError, match="Cannot write"):
            fitted("plain").save(target)


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_permissions_are_ordinary_or_kept(path):
    (ordinary := path.with_name("ordinary")).touch()
    fitted("plain").save(path)
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    fitted("rank_one").save(link)
    assert path.stat().st_mode & 0o777 == 0o600 and link.is_symlink() and jm.load(path).rank == 1


def test_a_selection_survives_pickle_and_copy():
    selection = jm.select(study(), mean_basis=[4, 5], random_basis=[4])
    for other in (pickle.loads(pickle.dumps(selection)), copy.deepcopy(selection)):
        assert_frame_equal(other.table, selection.table)
        assert_same(other.best, selection.best)


def test_nothing_returned_can_alter_the_fit():
    fit, data = copy.deepcopy(fitted("groups")), study()
    parts, surface = fit.components(), fit.covariance()
    arrays = [
        fit.mean_coef,
        fit.random_cov,
        fit.fitted,
        fit.residuals,
        fit.information(),
        fit.convergence.trace,
    ]
    for array in [*arrays, parts.eigenvalues, parts.share, surface.covariance, surface.spanned]:
        with suppress(ValueError):
            array[...] = 0
    for frame in (fit.random_coef, parts.scores, parts.functions, fit.simulate(), fit.predict(data)):
        for position in range(frame.shape[1]):
            frame.iloc[:, position] = frame.iloc[0, position]
    assert_same(fit, fitted("groups"))
    assert_same(fit.components(), fitted("groups").components())
    assert_same(fit.fitted, fitted("groups").fitted)
    assert_frame_equal(data, study())


def test_a_note_that_names_subjects_is_saved_only_with_them(path, monkeypatch):
    monkeypatch.setitem(jm.notes.KINDS, "personal", Kind(Severity.REMARK, names_subjects=True))
    record = record_of(jm.fit(study(), **SIZES))
    fit = jm.Fit(record.with_note(Note("personal", "About Ann.")).with_note(Note("remark", "About all.")))
    fit.save(path)
    assert jm.load(path).notes[-2:] == ("About Ann.", "About all.")
    jm.load(path).save(path, subjects=False)
    assert "About Ann." not in jm.load(path).notes
    assert "About all." in jm.load(path).notes
