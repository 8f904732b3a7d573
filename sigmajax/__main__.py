"""Fit the Lotka-Volterra model to the lynx and hare series: `python -m sigmajax`."""

import jax
import numpy as np

import sigmajax as sj


def _main() -> None:
    jax.config.update("jax_enable_x64", True)
    data = sj.datasets.lynx_hare()
    print(f"Fitting the Lotka-Volterra model to lynx and hare, 1900-1920.\nData: {data.source}.\n")
    guess = {"alpha": 1.0, "beta": 0.05, "gamma": 1.0, "delta": 0.05, "sd_q": 0.1, "sd_r": 0.1}
    ys = np.log(data.ys[1:])  # The first year is the model's m0.
    rule = sj.rules.symmetric(5)
    fit = sj.fit(sj.models.lotka_volterra, guess, ys, rule=rule, constraints=sj.positive)
    print(fit.summary(), end="\n\n", flush=True)
    print(sj.profile(sj.models.lotka_volterra, fit, ys, rule=rule).summary())


if __name__ == "__main__":
    _main()
