"""Reference beats, from a WFDB annotation file or from a table."""

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.ecg.scoring import reference_beats
from dsfusion_jobs.formats.recordings.physionet import read_annotations
from dsfusion_jobs.formats.tables.reader import read_table
from dsfusion_jobs.storage.files import LOCAL, read_local


def read_reference(path: str, rate_hz: float, frame_rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The beats and the spans to ignore, in samples at ``rate_hz``. WFDB counts in its record's frames."""
    if path.lower().endswith((".csv", ".tsv", ".txt", ".parquet")):
        table = read_table(LOCAL, path)
        samples = table.numbers("sample") if not table.has("time_s") else table.numbers("time_s") * rate_hz
        if not np.isfinite(samples).all():
            raise InputError(
                f"{table.place(int(np.argmin(np.isfinite(samples))))}: the beat has no time. Remove the row."
            )
        return reference_beats(
            samples, table.text("symbol").tolist() if table.has("symbol") else ["N"] * len(table)
        )
    try:
        samples, symbols, _, own_hz = read_annotations(read_local(path))
    except (ValueError, IndexError) as error:
        raise InputError(f"{path} is not a readable annotation file ({error}). Copy it again.") from None
    return reference_beats(samples * (rate_hz / (own_hz or frame_rate_hz)), symbols)
