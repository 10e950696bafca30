"""Frames, rows as objects and arrays on disk, in the real packages, through every door."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from oracle import errors, make_weights, numpy, one_out, refit_predictions, solve

from torchsketchridge import (
    PCG,
    Accumulator,
    ColumnBlocks,
    CoordinateDescent,
    Exact,
    RidgeProblem,
    SketchedRidgeHead,
    ridge,
    ridge_cv,
)
from torchsketchridge import sklearn as estimators
from torchsketchridge._storage import chunked

pl, pa, xr, h5py, zarr, da, anndata = map(
    pytest.importorskip, ("polars", "pyarrow", "xarray", "h5py", "zarr", "dask.array", "anndata")
)
RNG = np.random.default_rng(0)
X = RNG.integers(-3, 4, (30, 50)) * (RNG.random((30, 50)) < 0.5) * 1.0
X[:, 1] = X[:, 1] > 0
Y = X[:, :5].sum(1) + RNG.standard_normal(30)
COEF, INTERCEPT = solve(X, Y, 2.0)
FRAME = pd.DataFrame(X).add_prefix("g")
MIXED = FRAME.astype({"g0": "int64", "g1": "bool", "g2": "float32"})


def hdf5(path, values=X, **options):
    return h5py.File(path / "X.h5", "w").create_dataset("X", data=values, **options)


def backed(path, values):
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(values).write_h5ad(path / "X.h5ad")
    return anndata.read_h5ad(path / "X.h5ad", backed="r")


def in_zarr(path, values=X, chunks=(7, 3)):
    return zarr.create_array(str(path / "X.zarr"), data=values, chunks=chunks)


CONTAINERS = {
    "mixed": lambda _: MIXED,
    "nullable": lambda _: MIXED.convert_dtypes(),
    "arrow-backed": lambda _: MIXED.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda _: MIXED.astype(object),
    "sparse frame": lambda _: FRAME.astype(dict.fromkeys(FRAME.columns[3:], pd.SparseDtype(float, 0))),
    "sparse frame filled with ones": lambda _: FRAME.astype(pd.SparseDtype(float, 1)),
    "polars": lambda _: pl.from_pandas(MIXED),
    "arrow": lambda _: pa.Table.from_pandas(MIXED),
    "vectors": lambda _: pd.Series(list(X)),
    "frame of vectors": lambda _: pd.DataFrame({"embedding": X.tolist()}),
    "polars lists": lambda _: pl.Series(X.tolist()),
    "polars arrays": lambda _: pl.DataFrame({"embedding": X}),
    "arrow lists": lambda _: pa.chunked_array([X[:9].tolist(), X[9:].tolist()]),
    "bfloat16 rows": lambda _: list(torch.tensor(X).bfloat16()),
    "sparse rows": lambda _: list(sp.csr_matrix(X)),
    "sparse tensors": lambda _: [row.to_sparse() for row in torch.tensor(X)],
    "unmasked rows": lambda _: list(np.ma.array(X)),
    "xarray": lambda _: xr.DataArray(X),
    "anndata": lambda _: anndata.AnnData(sp.csr_matrix(X)),
    "hdf5": hdf5,
    "hdf5 in chunks": lambda path: hdf5(path, X.astype(">i2"), chunks=(4, 50), compression="gzip"),
    "zarr": lambda path: in_zarr(path, chunks=(16, 20)),
    "dask": lambda _: da.from_array(X, chunks=((11, 19), (20, 30))),
    "lazy xarray": lambda _: xr.DataArray(X).chunk(17),
    "backed": lambda path: backed(path, X),
    "backed rows": lambda path: backed(path, sp.csr_matrix(X)),
    "backed columns": lambda path: backed(path, sp.csc_matrix(X)).X,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_door_reads_it_as_the_clean_array(kind, tmp_path):
    given, fitted = CONTAINERS[kind](tmp_path), X @ COEF + INTERCEPT
    accumulator = Accumulator(50)
    accumulator.update(given, Y)
    model = estimators.RidgeCV([2.0]).fit(given, Y)
    heads = [SketchedRidgeHead(50, 1, 2.0).fit(*data) for data in ((given, Y), (accumulator,))]
    for coef in (ridge_cv(given, Y, [2.0]).solution.coef, model.coef_, *(head.weight.T for head in heads)):
        assert errors(coef, COEF) < 1e-3
    for found in (
        ridge(given, Y, 2.0).predict(given),
        RidgeProblem(given).predict(given, Y, 2.0),
        model.predict(given),
    ):
        assert errors(found, fitted) < 1e-3


@pytest.mark.parametrize("solver", [Exact(), PCG(20), CoordinateDescent()])
@pytest.mark.parametrize(("tall", "chunks"), [(False, (7, 3)), (False, (4, 50)), (False, (30, 2)), (True, (9, 4))])
def test_chunks_of_any_shape(device, solver, tall, chunks, tmp_path, monkeypatch):
    monkeypatch.setattr(chunked, "_TILE_ELEMENTS", (200, 200))
    values = (X.T if tall else X).copy()
    y, weights = np.sin(np.arange(len(values))), make_weights(len(values))
    values[1] = np.nan
    problem = RidgeProblem(hdf5(tmp_path, values, chunks=chunks), sample_weight=weights, solver=solver, device=device)
    values[1] = 0
    assert errors(problem.solve(y, 50.0).coef, solve(values, y, 50.0, weights)[0]) < 1e-6
    refits = np.concatenate(list(refit_predictions(values, y, 50.0, one_out(len(y)), weights)))
    assert errors(numpy(problem.held_out(y, 50.0))[2:], refits[2:]) < 1e-5


def traced(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("fit", [lambda X, y: ridge(X, y, 100.0), lambda X, y: estimators.Ridge(100.0).fit(X, y)])
def test_nothing_is_loaded_whole_or_made_dense(fit, tmp_path):
    wide, y = RNG.standard_normal((100, 60_000), np.float32), RNG.standard_normal(100)
    for stored in (hdf5(tmp_path, wide, chunks=(50, 1000)), in_zarr(tmp_path, wide, (10, 6000))):
        assert traced(lambda stored=stored: fit(stored, y)) < wide.nbytes / 2
    mixed = pd.DataFrame(wide[:, :3000].repeat(3, 0)).assign(flag=True).rename(columns=str)
    assert traced(lambda: fit(mixed, y.repeat(3))) < 2.5 * mixed.memory_usage().sum()
    dummies = pd.get_dummies(np.arange(3000) % 600, sparse=True)
    assert traced(lambda: fit(dummies, y.repeat(30))) < dummies.size * 2


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas, xr.DataArray])
def test_reordered_columns_are_refused(convert):
    fitted, moved = convert(FRAME), convert(FRAME.sort_index(axis=1))
    problem, accumulator = RidgeProblem(fitted), Accumulator(50)
    accumulator.update(fitted, Y)
    for call in (
        lambda: ridge(fitted, Y).predict(moved),
        lambda: ridge_cv(ColumnBlocks(Y, fitted), Y, [1.0]).solution.predict(ColumnBlocks(Y, moved)),
        lambda: problem.predict(moved, Y),
        lambda: problem.predictive_variance(moved),
        lambda: accumulator.update(moved, Y),
        lambda: ridge(fitted, Y, penalty_factor=pd.Series(1.0, sorted(FRAME.columns))),
    ):
        with pytest.raises(ValueError, match="another order"):
            call()
    with pytest.warns(UserWarning, match="is named 'xg0'"):
        assert errors(ridge(fitted, Y, 2.0).predict(FRAME.add_prefix("x")), X @ COEF + INTERCEPT) < 1e-6


@pytest.mark.parametrize(
    "call",
    [
        lambda other: ridge(FRAME, other),
        lambda other: ridge(X, pd.Series(Y), sample_weight=other.abs()),
        lambda other: ridge_cv(FRAME, Y, groups=other > 0),
        lambda other: ridge(ColumnBlocks(FRAME, other), Y),
        lambda other: SketchedRidgeHead(50, 1).fit(FRAME, other),
        lambda other: Accumulator(50).update(FRAME, other),
        lambda other: estimators.Ridge().fit(FRAME, other),
    ],
)
def test_indexes_that_disagree_warn(call):
    with pytest.warns(UserWarning, match="index of .* differs"):
        call(pd.Series(Y)[::-1])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The index")
        call(pd.Series(Y))


def test_a_spare_axis_warns():
    with pytest.warns(UserWarning, match="batch of 30 problems"):
        ridge(X[:, None], Y[:, None])


@pytest.mark.parametrize("fit", [ridge, estimators.Ridge().fit, SketchedRidgeHead(50, 1).fit, Accumulator(50).update])
@pytest.mark.parametrize(
    ("features", "y", "message"),
    [
        (FRAME.assign(g3="7"), Y, "Column 'g3'"),
        (FRAME.assign(g3=pd.Timestamp(0)), Y, "Column 'g3'"),
        (MIXED.convert_dtypes().mask(FRAME > 2), Y, "NaN"),
        (pl.from_pandas(FRAME).lazy(), Y, "collect"),
        (list(np.ma.masked_equal(X, 3)), Y, "masked"),
        (np.ma.masked_equal(X, 3), Y, "masked"),
        (X, np.ma.masked_greater(Y, 3), "masked"),
        (pd.Series([*X[1:], None]), Y, "row 29 has none"),
        (pd.Series([*X[1:], X[0, 1:]]), Y, "not rectangular"),
    ],
)
def test_is_refused_at_every_door(fit, features, y, message):
    with pytest.raises(ValueError, match=message):
        fit(features, y)


def test_no_optional_package_is_imported():
    code = "import sys, torchsketchridge as t; t.ridge([[1.0, 2], [3, 5]], [1, 2]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "polars", "pyarrow", "xarray", "h5py", "zarr", "dask", "scipy", "sklearn"} & set(loaded)


def test_names_are_checked_in_rows_alphas_and_estimators():
    X, names = np.random.default_rng(0).normal(size=(12, 5)), list("abcde")
    frame, y = pd.DataFrame(X, columns=names), X[:, 0]
    solution, rows = ridge(frame, y), [row for _, row in frame.iterrows()]
    assert np.allclose(solution.predict(rows[0]), solution.predict(X)[0])
    labelled = xr.DataArray(X, dims=("sample", "feature"), coords={"feature": names})
    for call in (
        lambda: solution.predict(rows[0][::-1]),
        lambda: solution.predict(labelled[0, ::-1]),
        lambda: solution.predict([row[::-1] for row in rows]),
        lambda: ridge([*rows[:-1], rows[-1][::-1]], y),
        lambda: ridge(X, frame[["a", "b"]], pd.Series({"b": 100.0, "a": 1.0})),
        lambda: estimators.Ridge().fit(labelled, y).predict(labelled[:, ::-1]),
        lambda: estimators.Ridge().fit(pd.DataFrame(X), y).predict(pd.DataFrame(X).iloc[:, ::-1]),
    ):
        with pytest.raises(ValueError, match="another order"):
            call()
    with pytest.warns(UserWarning, match="is named 0"):
        ridge(pd.DataFrame(X, columns=range(1, 6)), y).predict(pd.DataFrame(X))
    with pytest.raises(ValueError, match="unnest"):
        ridge(pl.from_numpy(X, schema=names).select(pl.struct(names)), y)


def test_an_estimator_splits_an_array_in_chunks(tmp_path):
    X = np.random.default_rng(0).normal(size=(30, 50))
    y, alphas = X[:, :20].sum(1), [1e-2, 10, 1e5]
    with h5py.File(tmp_path / "X.h5", "w") as file:
        found = estimators.RidgeCV(alphas, cv=3).fit(file.create_dataset("X", data=X, chunks=(30, 8)), y)
        with pytest.raises(ValueError, match="pass one of them"):
            ridge(file, y)
    assert np.allclose(found.coef_, pytest.importorskip("sklearn.linear_model").RidgeCV(alphas, cv=3).fit(X, y).coef_)
