"""The estimators under scikit-learn's own machinery."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survjax as sj
from survjax.sklearn import CoxNet, CoxPH
from tests.helpers import close, table

DATA = table("veteran")
X, COLUMNS = DATA[["age", "karno", "prior"]], DATA[["time", "status"]]
RECORDS = np.rec.fromarrays([DATA["status"] == 1, DATA["time"] * 1.0], names="dead,days")


@pytest.mark.parametrize("y", [RECORDS, COLUMNS, COLUMNS.to_numpy()], ids=["records", "table", "matrix"])
def test_it_is_coxph(y):
    model = pickle.loads(pickle.dumps(clone(CoxPH()).fit(X, y)))
    fit = sj.coxph("Surv(time, status) ~ age + karno + prior", DATA)
    close(model.coef_, fit.coef)
    close(model.score(X, y), fit.concordance)
    curves = [curve([0.5, 30.5, 200]) for curve in model.predict_survival_function(X[:2])]
    close(curves, fit.predict_survival(DATA[:2], [0.5, 30.5, 200]).estimate)


@pytest.mark.slow
def test_a_search_in_other_processes():
    pipeline, grid = make_pipeline(StandardScaler(), CoxNet()), {"coxnet__penalty": [9.0, 0.05]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2).fit(X, RECORDS)
    assert search.best_params_ == {"coxnet__penalty": 0.05} and search.cv_results_["mean_test_score"][0] == 0.5
    close(search.best_estimator_[-1].coef_ / X.std(ddof=0), sj.coxnet(X, RECORDS, 1, [0.05], None).coef, 0, 1e-6)


def test_mistakes():
    with pytest.raises(NotFittedError):
        CoxPH().predict(X)
    with pytest.raises(ValueError, match=r"two columns \(time, event\)"):
        CoxPH().fit(X, DATA[["status", "time"]])
    with pytest.raises(ValueError, match="feature names"):
        CoxPH().fit(X, RECORDS).predict(X[["karno", "age", "prior"]])


def test_what_scikit_learns_users_expect():
    model = CoxPH(ridge={"karno": 500}).fit(X, COLUMNS)
    assert list(model.model_.coef.index) == list(X)
    close(CoxPH(ridge={"x1": 500}).fit(X, COLUMNS).coef_, model.coef_)
    close(CoxPH(ridge={"x1": 500}).fit(sparse.csr_matrix(X), COLUMNS).predict(sparse.coo_matrix(X)), model.predict(X))
    for call in (model.score, CoxPH().fit):
        with pytest.raises(ValueError, match="y contains NaN"):
            call(X, COLUMNS.assign(status=COLUMNS["status"].where(COLUMNS.index > 0)))
    scaled, plain = make_pipeline(StandardScaler(), CoxPH()).fit(X, RECORDS), CoxPH().fit(X, RECORDS)
    close(*(own.predict_survival_function(X[:2], return_array=True) for own in (scaled, plain)))
    by_splitter, by_label = (CoxNet(folds=own).fit(X, RECORDS) for own in (KFold(3), np.arange(137) // 46))
    close(by_splitter.model_.table, by_label.model_.table)
    with pytest.raises(ValueError, match="each row once"):
        CoxNet(folds=ShuffleSplit(3)).fit(X, RECORDS)
