"""Saved models open whole, without Spark.

``tests/stored/model-answers.json`` holds simulated rows, and what each stored model answered for them in the
version that saved it. From format 3 on, the answers lie beside the models.
"""

import io
import json
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.base import clone
from sklearn.datasets import load_digits

from dsfusion_core import InputError
from dsfusion_core.learning import TemplateClassifier
from dsfusion_jobs.formats.models.estimators import estimator_from_bytes, estimator_to_bytes
from dsfusion_jobs.formats.models.stored import open_model

STORED = Path(__file__).parents[1] / "stored"
ANSWERS = json.loads((STORED / "model-answers.json").read_text())
ANSWERS["model-3"] = json.loads((STORED / "model-3" / "answers.json").read_text())
VERSIONS = ["model-1", "model-2", "model-3"]
METHODS = ["late-fusion", "naps", "committee", "deep"]


def files(version, method):
    folder = STORED / version / method
    return json.loads((folder / "model.json").read_text()), (folder / "model.skops").read_bytes()


def stored_estimator(version, method):
    model, _ = open_model(*files(version, method), "model.skops")
    return model.estimator


def rows_for(estimator):
    return pd.DataFrame(np.array(ANSWERS["rows"], float), columns=estimator.feature_names_in_)


def assert_answers(estimator, expected):
    rows = rows_for(estimator)
    np.testing.assert_allclose(estimator.predict_proba(rows), expected["scores"], atol=1e-6)
    np.testing.assert_allclose(estimator.uncertainty(rows), expected["uncertainty"], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_model_answers_as_it_did_and_can_be_saved_again(version, method):
    estimator = stored_estimator(version, method)
    assert_answers(estimator, ANSWERS[version][method])

    assert (estimator.examiner() is None) == (version != "model-3")
    assert type(clone(estimator)) is type(estimator)

    content = estimator_to_bytes(estimator)
    assert b"dsfusion_core" not in zipfile.ZipFile(io.BytesIO(content)).read("schema.json")
    assert_answers(estimator_from_bytes(content, 3, "model.skops"), ANSWERS[version][method])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_committee_still_adapts(version):
    general = stored_estimator(version, "committee")
    adapted = general.adapt(rows_for(general), np.tile(general.classes_, 4))
    expected = ANSWERS[version]["adapted committee"]
    assert_answers(adapted, expected)
    assert_answers(estimator_from_bytes(estimator_to_bytes(adapted), 3, "model.skops"), expected)


@pytest.mark.parametrize("shape", [(8, 8), (64,)])
def test_a_template_classifier_answers_the_same_once_saved(shape):
    x, y = load_digits(return_X_y=True)
    x = x.reshape(-1, *shape)
    model = TemplateClassifier(tabular=len(shape) == 1).fit(x[:200], y[:200])
    content = estimator_to_bytes(model)
    assert b"dsfusion_core" not in zipfile.ZipFile(io.BytesIO(content)).read("schema.json")
    opened = estimator_from_bytes(content, 3, "model.skops")
    np.testing.assert_array_equal(opened.predict_proba(x[200:300]), model.predict_proba(x[200:300]))


@pytest.mark.parametrize("format_version", [1, 2, 3])
@pytest.mark.parametrize(
    ("value", "name"), [([Fraction(1, 3)], "Fraction"), (("dsfusion:other", {}), "other")]
)
def test_a_type_that_no_model_holds_is_refused(format_version, value, name):
    with pytest.raises(InputError, match=f"{name}.*no dsfusion model"):
        estimator_from_bytes(skops.io.dumps(value), format_version, "model.skops")


@pytest.mark.parametrize(("method", "n_remarks"), [("late-fusion", 1), ("naps", 0)])
def test_another_scikit_learn_is_remarked_on_where_it_matters(method, n_remarks):
    record, content = files("model-2", method)
    record["versions"]["scikit-learn"] = "0.1"
    _, remarks = open_model(record, content, "model.skops")
    assert sum("scikit-learn 0.1" in remark for remark in remarks) == n_remarks
