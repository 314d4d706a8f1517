import csv

import pandas as pd
import pyarrow as pa

from dsfusion_jobs.runtime.output import write_csv
from dsfusion_jobs.storage.files import LOCAL


def test_the_csv_copy_keeps_every_value_and_holds_no_formula(tmp_path):
    plain = ["a,b", 'say "x"', "two\nlines", "-1.5", "\u00e9", "007"]
    formulas = ["=1+1", "+x", "-1+2", "@a", "\tb", "\rc"]
    numbers = [0.1 + 0.2, -1e-300, 1 / 3, 2.0, -5e22, None] * 2
    columns = {
        "=text": plain + formulas,
        "x": numbers,
        "scores": [[0.25, 0.75], None] * 6,
        "none": [None] * 12,
        "flag": [True, False] * 6,
    }
    write_csv(LOCAL, str(tmp_path / "t.csv"), pa.table(columns))
    with open(tmp_path / "t.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["'=text"] for row in rows] == plain + ["'" + text for text in formulas]
    assert [float(row["x"]) if row["x"] else None for row in rows] == numbers
    assert [(row["scores"], row["none"]) for row in rows[:2]] == [("0.25|0.75", ""), ("", "")]
    assert pd.read_csv(tmp_path / "t.csv").flag.tolist() == columns["flag"]
