"""Documents of format 1, rewritten as the present format has them.

Format 1 kept only the text of a note. The patterns are its wording, so they never change.
"""

from __future__ import annotations

import re
from typing import Any

from jaxmixed.stored import texts

CODES = (
    (r"(Dropped|That left)\b", "rows_dropped"),
    (r"Left out\b", "left_out"),
    (r"Column .* enters as a number", "numeric_codes"),
    (r"Some entries of Γ are unidentified", "unidentified"),
    (r"The data hardly determine the mean curve", "mean_undetermined"),
    (r"There are too few times", "few_times"),
    (r"The noise variance is estimated as almost zero", "no_noise"),
)


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    model, subjects = document["model"], document["subjects"]
    shape = model["noise_shape"]
    noise = {"kind": "constant"} if shape is None else shape | {"kind": "changing"}
    prior = model["cov_prior"] and model["cov_prior"] | {"ceiling": 0.0}
    return document | {
        "model": model | {"noise": noise, "cov_prior": prior, "noise_prior": None, "robustness": None},
        "notes": _coded(document),
        "robust": None,
        "subjects": None if subjects is None else subjects | {"notes": _coded(subjects), "index": None},
    }


def _coded(stored: dict[str, Any]) -> list[dict[str, str]]:
    return [
        {"code": next((code for start, code in CODES if re.match(start, note)), "reading"), "text": note}
        for note in texts(stored, "notes")
    ]
