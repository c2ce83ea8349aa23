"""What `smooth` is compared with: nlme and mgcv, run through Rscript, and joining the dots."""

import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

SCRIPT = Path(__file__).with_name("peers.R")
PEERS = ("nlme", "mgcv")


def peer_predictions(tasks, cache):
    """For each (training rows, rows to predict), a column for each peer; NaN where its fit failed.

    Results are kept in the folder `cache`, under a hash of the rows and of the R script.
    """
    jobs = [
        pd.concat([train[["subject", "time", "value"]], new[["subject", "time"]]]).to_csv(
            index=False, float_format="%.10g"
        )
        for train, new in tasks
    ]
    names = [hashlib.sha256(SCRIPT.read_bytes() + job.encode()).hexdigest()[:20] + ".csv" for job in jobs]
    if missing := {name: job for name, job in zip(names, jobs, strict=True) if not (cache / name).exists()}:
        if shutil.which("Rscript") is None:
            raise SystemExit("This table needs Rscript, with the packages nlme and mgcv.")
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            for name, job in missing.items():
                Path(folder, name).write_text(job)
            subprocess.run(["Rscript", SCRIPT, folder, cache], check=True)
    return [
        pd.read_csv(cache / name).set_axis(new.index) for name, (_, new) in zip(names, tasks, strict=True)
    ]


def joined_dots(train, new):
    """Straight lines between each subject's measurements."""
    own = dict(list(train.sort_values("time").groupby("subject")))
    return new.groupby("subject").time.transform(
        lambda times: np.interp(times, own[times.name].time, own[times.name].value)
    )
