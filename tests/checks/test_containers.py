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
from oracle import errors, make_weights, numpy, one_out, refit_predictions, seeded, solve
from routes import forced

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
    "text": lambda _: FRAME.astype(str),
    "polars text": lambda _: pl.from_pandas(FRAME).cast(pl.String),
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
@forced("small reads")
def test_chunks_of_any_shape(device, solver, tall, chunks, tmp_path):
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
    renamed = convert(FRAME.rename(columns={"g7": "other"}))
    for call in (ridge(fitted, Y).predict, problem.predictive_variance, lambda new: accumulator.update(new, Y)):
        with pytest.raises(ValueError, match="is named 'other', where 'g7'"):
            call(renamed)
    with pytest.warns(UserWarning, match="is named 0"):  # a frame's default numbers are no names
        assert errors(ridge(fitted, Y, 2.0).predict(pd.DataFrame(X)), X @ COEF + INTERCEPT) < 1e-6


@pytest.mark.parametrize(
    "call",
    [
        lambda other: ridge(FRAME, other),
        lambda other: ridge(X, pd.Series(Y), sample_weight=other.abs()),
        lambda other: ridge_cv(FRAME, Y, groups=other > 0),
        lambda other: ridge(ColumnBlocks(FRAME, other), Y),
        lambda other: SketchedRidgeHead(50, 1).fit(FRAME, other),
        lambda other: Accumulator(50).update(FRAME, other),
        lambda other: SketchedRidgeHead(50, 1).fit_loader([(FRAME, other)]),
        lambda other: RidgeProblem(FRAME).held_out(other),
    ],
)
def test_indexes_that_disagree_are_refused(call):
    with pytest.raises(ValueError, match="index of .* differs"):
        call(pd.Series(Y)[::-1])
    with pytest.warns(UserWarning, match="index of .* differs"):  # X's only counts its rows, so positions are all
        call(pd.Series(Y, np.arange(30) * 7))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The index")
        call(pd.Series(Y))


def test_other_row_labels_are_refused_but_the_estimators_match_by_position():
    with pytest.raises(ValueError, match="index of y differs"):
        ridge(FRAME.set_axis(np.arange(1, 31)), pd.Series(Y, np.arange(2, 32)))
    with pytest.warns(UserWarning, match="index of y differs"):
        assert errors(estimators.Ridge(2.0).fit(FRAME, pd.Series(Y, np.arange(30)[::-1])).coef_, COEF) < 1e-6


@pytest.mark.parametrize("shape", [(30, 1, 50), (5, 6, 1, 50)])
def test_a_spare_axis_is_refused(shape):
    with pytest.raises(ValueError, match="batch of 30 problems"):
        ridge(X.reshape(shape), Y.reshape(shape[:-1]))


def test_dimensions_that_have_changed_places_are_refused():
    square, y = xr.DataArray(X[:, :30], dims=("scan", "voxel")), xr.DataArray(Y, dims="scan")
    accumulator = Accumulator(30)
    accumulator.update(square, y)
    for call in (
        lambda: ridge(square, y).predict(square.T),
        lambda: ridge(square, y).predict(square[:, 0]),
        lambda: ridge(square.T, y),
        lambda: ridge(square, square.rename(voxel="trait").T),
        lambda: RidgeProblem(square).predict(square.T, y),
        lambda: SketchedRidgeHead(30, 1).fit(square.T, y),
        lambda: accumulator.update(square.T, Y),
        lambda: estimators.Ridge().fit(square, y).predict(square.T),
    ):
        with pytest.raises(ValueError, match="transpose"):
            call()
    coef, intercept = solve(X[:, :30], Y)
    assert errors(ridge(square, y).predict(square.rename(scan="new")), X[:, :30] @ coef + intercept) < 1e-6


CATEGORIES = FRAME.astype({"g3": "int64"}).astype({"g3": "category"})


@pytest.mark.parametrize(
    "given",
    [
        CATEGORIES,
        pa.Table.from_pandas(CATEGORIES),
        pl.from_pandas(FRAME).with_columns(pl.col("g3").cast(pl.String).cast(pl.Categorical)),
    ],
    ids=["pandas", "arrow", "polars"],
)
def test_categories_are_refused_in_x_but_not_by_the_estimators(given):
    head = SketchedRidgeHead(50, 1)
    for fit in (ridge, head.fit, Accumulator(50).update, lambda *batch: head.fit_loader([batch])):
        with pytest.raises(ValueError, match=r"Column 'g3' .* categorical.*one-hot"):
            fit(given, Y)
    with pytest.raises(ValueError, match="categorical"):
        ColumnBlocks(given["g3"], X)
    assert errors(estimators.Ridge(2.0).fit(given, Y).coef_, COEF) < 1e-6
    assert ridge_cv(X, CATEGORIES["g3"], [1.0], groups=CATEGORIES["g3"]).cv == "groups"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.assign(g3=np.nan), "column 'g3'.*every row.*drop that column"),
        (FRAME.assign(g3=[np.nan] + [1] * 29), "column 'g3'.*at row 0"),
        (ColumnBlocks(X, FRAME.assign(g3=np.inf)), "column 'g3'.*infinity"),
    ],
)
def test_a_missing_value_is_placed_by_its_column_s_name(given, message):
    with pytest.raises(ValueError, match=message):
        ridge(given, Y)


def test_numpy_dtypes_and_integer_seeds_are_taken():
    assert ridge(X, Y, dtype=np.float32).coef.dtype == torch.float32
    assert SketchedRidgeHead(50, 1, dtype=np.dtype("f8")).fit(X, Y, generator=0).weight.dtype == torch.float64
    by_seed, by_generator = (ridge_cv(X, Y, cv=3, generator=given).losses for given in (7, seeded(7)))
    assert torch.equal(by_seed, by_generator)


@pytest.mark.parametrize("fit", [ridge, estimators.Ridge().fit, SketchedRidgeHead(50, 1).fit, Accumulator(50).update])
@pytest.mark.parametrize(
    ("features", "y", "message"),
    [
        (FRAME.assign(g3="seven"), Y, "Column 'g3'"),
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
    with pytest.raises(ValueError, match="is named 0"):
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


def test_one_row_of_a_mixed_frame_has_its_names_checked():
    table = pd.DataFrame({"a": np.arange(20.0), "b": np.arange(20) % 2 == 0})
    solution = ridge(table, 3 * table.a, 1e-6)
    assert float(solution.predict(table.iloc[10])) == pytest.approx(30)
    with pytest.raises(ValueError, match="another order"):
        solution.predict(table.iloc[10][["b", "a"]])


def test_a_mask_in_another_order_is_refused():
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((20, 3)), index=np.arange(20)[::-1])
    mask = (table[0] > 0).sort_index()
    with pytest.raises(ValueError, match="index of cv"):
        ridge_cv(table, table[1], [1.0], cv=[(mask, ~mask)])


@pytest.mark.filterwarnings("error")
def test_indexes_are_compared_by_their_labels_and_not_their_dtypes():
    X, days = np.eye(6), pd.date_range("2020", periods=6, tz="UTC")
    numbers, text = pd.Index([5, 3, 1, 0, 2, 4]), pd.Index(list("abcdef"), dtype=object)
    for first, second in [
        (numbers, numbers.astype("Int64")),
        (text, text.astype("string")),
        (days, days.tz_convert("CET")),
    ]:
        assert ridge(pd.DataFrame(X, first), pd.Series(X[0], second)).converged
    with pytest.warns(UserWarning, match="index of y"):
        ridge(pd.DataFrame(X, pd.MultiIndex.from_product([range(2), range(3)])), pd.Series(X[0]))
