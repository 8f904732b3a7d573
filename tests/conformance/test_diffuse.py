"""The diffuse start on the problems of `linear_problems`, against dense least squares."""

import dataclasses
import functools
import os
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from linear_problems import AHEAD, ROWS, as_written, problem
from reference import exact
from test_linear import KEY, rescaled

import sigmajax as sj
from sigmajax.inference._sampling import _START_STREAM

TOLERANCE = 1e-8
"""Relative to the problem's own scale. A start may be a thousand times less well determined."""


def with_flat_prior(p, ys, shifts, flat):
    """`exact`, with the start integrated out. Rows that leave it undetermined are None."""
    p = p | {"m0": p["m0"] * ~flat, "P0": p["P0"] * np.outer(~flat, ~flat)}
    first = np.arange(len(ys))[:, None] == 0
    p["Q"] = p["Q"] + first[..., None] * np.diag(flat)  # Any noise is lost in a flat prior.
    base, *moved = (
        exact(p, ys, shifts + first * start) for start in (0 * flat, *np.eye(len(flat))[flat])
    )

    def slopes(part):
        return np.stack([part(each) - part(base) for each in moved], -1)

    z, Z = base.standardized, slopes(lambda t: t.standardized)
    counts = np.append(0, np.cumsum((~np.isnan(ys)).sum(1)))

    def given(count, part):
        if count < flat.sum() or np.linalg.svd(Z[:count], compute_uv=False).min() < 1e-3:
            return None
        inverse, B = np.linalg.pinv(Z[:count]), slopes(lambda t: part(t)[0])
        return part(base)[0] - B @ inverse @ z[:count], part(base)[1] + B @ inverse @ (
            B @ inverse
        ).T

    def rows(name, counts):
        return [
            given(count, lambda t, k=k: [x[k] for x in getattr(t, name)])
            for k, count in enumerate(counts)
        ]

    explained = Z @ np.linalg.lstsq(Z, z)[0]
    gain = (explained @ explained - np.linalg.slogdet(Z.T @ Z)[1]) / 2
    return SimpleNamespace(
        filtered=rows("filtered", counts[1:]),
        predicted=rows("predicted", counts[:-1]),
        measurement=rows("measurement", counts[:-1]),
        path=given(len(z), lambda t: (t.smoothed[0].ravel(), t.joint)),
        log_likelihood=base.log_likelihood + gain,
    )


def choice(seed, n):
    return np.arange(n) <= (seed // 4) % 2 * n


@functools.cache
def truth_of(seed, size):
    case, flat = problem(seed, *size), choice(seed, size[0])
    ys = np.vstack([case.plain.ys, np.full((AHEAD, size[1]), np.nan)])
    shifts = np.vstack([case.inputs, case.future_inputs]) / case.a
    try:
        with np.errstate(all="ignore"):
            return with_flat_prior(case.plain.params, ys, shifts, flat)
    except np.linalg.LinAlgError:
        return SimpleNamespace(path=None)


def same(actual, expected, units):
    variance = max(np.abs(expected[1]).max(), 1)
    size = np.abs(expected[0]).max() + variance**0.5
    np.testing.assert_allclose(actual[0] / units, expected[0], 0, TOLERANCE * size)
    cov = actual[1] / np.outer(units, units)
    np.testing.assert_allclose(cov, expected[1], 0, TOLERANCE * variance)


def same_rows(actual, expected, units):
    for *moments, truth in zip(*map(np.asarray, actual), expected, strict=True):
        if truth is not None:
            same(moments, truth, units)


def likelihood(s):
    shift = (~np.isnan(s.case.ys) @ np.log(s.case.b)).sum() - np.log(s.case.a[s.flat]).sum()
    for value in s.call(sj.log_likelihood), s.call(sj.log_likelihood, per_row=True).sum():
        np.testing.assert_allclose(value + shift, s.truth.log_likelihood, TOLERANCE, TOLERANCE)


def filtering(s):
    result = s.call(sj.filter)
    same_rows(result[:2], s.truth.filtered[:ROWS], s.case.a)
    same_rows(result[2:4], s.truth.predicted[:ROWS], s.case.a)
    assert np.isinf(np.diagonal(result.predicted_covs[0])).tolist() == s.flat.tolist()


def forecasting(s):
    result = s.call(sj.forecast, steps=AHEAD, future_inputs=s.case.future_inputs)
    same_rows(result[:2], s.truth.predicted[ROWS:], s.case.a)
    same_rows(result[2:], s.truth.measurement[ROWS:], s.case.b)


def smoothing(s):
    result, n, k = s.call(sj.smooth), len(s.flat), np.arange(ROWS)
    means, joint = s.truth.path[0].reshape(-1, n), s.truth.path[1].reshape(-1, n, ROWS + AHEAD, n)
    same_rows(result[:2], zip(means[k], joint[k, :, k], strict=True), s.case.a)
    cross = np.asarray(result.cross_covs[1:]) / np.outer(s.case.a, s.case.a)
    np.testing.assert_allclose(cross, joint[k[1:], :, k[:-1]], 0, TOLERANCE * (1 + joint.max()))


def sampling(s):
    """The draws are linear in their noise, so a regression gives their exact distribution."""
    n, samples = len(s.flat), (ROWS + 3) * len(s.flat) + 20
    paths = np.asarray(s.call(sj.sample_states, KEY, samples=samples)) / s.case.a
    starts = jax.random.normal(jax.random.fold_in(KEY, _START_STREAM), (samples, s.flat.sum()))
    noises = *jax.random.normal(KEY, (ROWS + 1, samples, n)), starts, np.ones((samples, 1))
    *root, mean = np.linalg.lstsq(np.hstack(noises), paths.reshape(samples, -1))[0]
    expected = s.truth.path[0][: ROWS * n], s.truth.path[1][: ROWS * n, : ROWS * n]
    same((mean, np.transpose(root) @ root), expected, np.ones(ROWS * n))


def differentiating(s):
    """All three gradients, in the scales of the covariances."""

    def value(scales):
        scaled = dict(zip(("Q", "R", "P0"), scales, strict=True))
        params = {name: x * scaled.get(name, 1) for name, x in s.case.params.items()}
        return sj.log_likelihood(s.model, params, s.case.ys, inputs=s.case.inputs)

    expected = [(value(1 + h) - value(1 - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    args = rescaled(s.model), {"p": s.case.params, "scales": np.ones(3)}, s.case.ys
    for method in "autodiff", "sensitivity", "fisher":
        actual = sj.score(*args, inputs=s.case.inputs, method=method)["scales"]
        np.testing.assert_allclose(actual, expected, 1e-5, 1e-5, err_msg=method)


CHECKS = [likelihood, filtering, forecasting, smoothing, sampling, differentiating]


def setting(seed, size):
    case, flat = problem(seed, *size), choice(seed, size[0])

    def model(p):
        return dataclasses.replace(as_written(p), diffuse=np.flatnonzero(flat))

    def call(function, *key, **options):
        return function(*key, model, case.params, case.ys, inputs=case.inputs, **options)

    return SimpleNamespace(case=case, flat=flat, model=model, call=call, truth=truth_of(seed, size))


def sweep(check, size, seeds):
    failures, determined = [], [seed for seed in seeds if truth_of(seed, size).path]
    assert len(determined) > len(seeds) / 2
    for seed in determined:
        try:
            check(setting(seed, size))
        except (AssertionError, RuntimeWarning) as error:
            error.add_note(f"In problem({seed}, *{size}): {problem(seed, *size).traits}")
            failures.append(error)
    if failures:
        raise ExceptionGroup(f"{len(failures)} of {len(determined)} problems", failures)


@pytest.mark.parametrize("check", CHECKS[:-1])
@pytest.mark.sample("filtering", "smoothing")
def test_a_sample(check):
    sweep(check, (3, 2), range(4, 8))


@pytest.mark.thorough
@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("size", [(3, 2), (4, 1)], ids=str)
def test_the_sweep(size, check):
    sweep(check, size, range(8, int(os.environ.get("SIGMAJAX_SEEDS", 40))))
