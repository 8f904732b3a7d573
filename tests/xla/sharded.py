"""Check sharded against unsharded answers. Run alone, or as `sharded.py PORT RANK` twice."""

import sys
from pathlib import Path

import jax
import numpy as np
import optax
from jax.experimental.multihost_utils import process_allgather

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

sys.path.append(str(Path(__file__).parents[1]))
from reference import close  # noqa: E402

import sigmajax as sj  # noqa: E402

ys = np.random.default_rng(0).normal(size=(8, 30, 1)).cumsum(1)
ys[3, 20:] = np.nan
start, series = {"r": 1.0}, jax.P("series")


def pooled(ys):
    return jax.value_and_grad(lambda p: sj.log_likelihood(sj.models.local_level, p, ys))(start)


def fits(ys):
    def one(y):
        return sj.fit(
            sj.models.local_level,
            start,
            y + 0.3 * (-1) ** np.arange(30)[:, None],
            constraints=sj.positive,
            information=None,
        ).params

    return jax.vmap(one)(ys)


expected = {function: jax.jit(function)(ys) for function in (pooled, fits)}
kinds = jax.sharding.AxisType
for kind in [kinds.Auto] if sys.argv[1:] else [kinds.Auto, kinds.Explicit]:
    mesh = jax.make_mesh((jax.device_count(),), ("series",), axis_types=(kind,))
    spread = jax.make_array_from_callback(ys.shape, jax.NamedSharding(mesh, series), ys.__getitem__)
    for function, answer in expected.items():
        close(process_allgather(jax.jit(function)(spread), tiled=True), answer, 1e-9)

if not sys.argv[1:]:
    by_device = jax.shard_map(fits, mesh=mesh, in_specs=series, out_specs=series)
    close(jax.jit(by_device)(spread), expected[fits], 1e-9)

    def as_argument(p, ys):
        return jax.lax.psum(sj.log_likelihood(sj.models.local_level, p, ys), "series")

    def closed_over(p, ys):
        return jax.lax.psum(
            sj.log_likelihood(lambda _: sj.models.local_level(p), None, ys), "series"
        )

    for total in (as_argument, closed_over):
        by_device = jax.shard_map(total, mesh=mesh, in_specs=(jax.P(), series), out_specs=jax.P())
        close(jax.jit(jax.value_and_grad(by_device))(start, spread), expected[pooled], 1e-9)

    # With so many series on each device, they run in lanes.
    many = np.concatenate([ys * (1 + i / 9) for i in range(9)])
    spread = jax.device_put(many, jax.NamedSharding(mesh, series))
    close(jax.jit(jax.value_and_grad(by_device))(start, spread), pooled(many), 1e-9)
    by_device = jax.shard_map(fits, mesh=mesh, in_specs=series, out_specs=series)
    close(
        jax.tree.map(lambda x: np.asarray(x)[:8], jax.jit(by_device)(spread)), expected[fits], 1e-9
    )

    with jax.set_mesh(mesh):
        spread = jax.device_put(ys, jax.NamedSharding(mesh, series))
        close(pooled(spread), expected[pooled], 1e-9)
        nile = sj.models.local_level, {"q": 1e3, "r": 1e4}, sj.datasets.nile().ys
        for optimizer in None, optax.lbfgs():
            fit = sj.fit(*nile, constraints=sj.positive, optimizer=optimizer)
            assert fit.converged and abs(fit.params["r"] - 15099) < 2

    alone = jax.NamedSharding(jax.make_mesh((1,), ("series",)), series)
    close(jax.jit(pooled)(jax.device_put(ys, alone)), expected[pooled], 1e-9)
