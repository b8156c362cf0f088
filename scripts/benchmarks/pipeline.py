"""The simulator and the commands."""

import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

from released_code import RELEASE, unpack_release
from timing import ROOT, command, fastest

_SCALED = ("run", "controllers=[cbf_full]", "keep_traces=10")


def sim():
    from stlrisk.experiments import load_controller, load_scenario
    from stlrisk.sim import simulate

    scenario = load_scenario()
    counts = {"expert": 1000, "il_full": 1000, "il_partial": 1000, "cbf_full": 1000, "cbf_partial": 250}
    calls = {name: partial(simulate, load_controller(name), scenario, count) for name, count in counts.items()}
    for name, seconds in fastest(calls, 5)[0].items():
        print(f"{name}: {counts[name] * (scenario.samples - 1) / seconds / 1e6:.2f} million steps/s on one thread")

    def steer(obs):
        return -0.1 * obs.c_e - 0.8 * obs.theta_e + 2.5 * obs.curvature

    laws = {
        "steering": steer,
        "pedals": lambda obs: {"steer": steer(obs), "throttle": (2 - 0.3 * obs.v).clip(0, 1), "brake": 0.0},
        "speed": lambda obs: {"steer": steer(obs), "speed": obs.target_speed},
    }
    times = fastest({name: partial(simulate, law, scenario, 1000) for name, law in laws.items()}, 5)[0]
    for name in ("pedals", "speed"):
        print(f"a batched law with {name} takes {times[name] / times['steering']:.2f} times as long as its steering")


def run():
    with tempfile.TemporaryDirectory() as folder:
        print(f"--help: {min(command(folder, '--help')[0] for _ in range(3)):.2f} s")
        for state in ("nothing compiled yet", "compiled"):
            seconds, memory = command(folder, "run", NUMBA_CACHE_DIR=f"{folder}/cache")
            print(f"default run, {state}: {seconds:.0f} s, {memory:.0f} MB")


def train():
    with tempfile.TemporaryDirectory() as folder:
        print("train: {:.0f} s, {:.0f} MB".format(*command(folder, "train")))


def write_log(path, episodes, kind):
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    rng, shape = np.random.default_rng(0), (episodes, 1000)
    t = np.cumsum(rng.uniform(0.01, 0.09, shape) if kind == "irregular" else np.full(shape, 0.05), axis=1)
    c_e, theta_e = np.cumsum(rng.normal(0, 0.03, (2, *shape)), axis=2).round(6)
    columns = {"t": t.round(6).ravel(), "c_e": c_e.ravel(), "theta_e": theta_e.ravel()}
    table = pa.table({"episode": np.repeat(np.arange(episodes), 1000), **columns})
    table = table.take(rng.permutation(len(table))) if kind == "shuffled" else table
    (parquet.write_table if path.suffix == ".parquet" else csv.write_csv)(table, path)


def logs():
    from multiprocessing import get_context

    with tempfile.TemporaryDirectory() as folder:
        cases = [(10, "irregular", "csv"), (10, "even", "csv"), (1000, "even", "csv"), (10_000, "even", "csv")]
        cases += [(10_000, "even", "parquet"), (10_000, "shuffled", "csv"), (10_000, "irregular", "csv")]
        for episodes, kind, suffix in cases:
            path = Path(folder, f"log.{suffix}")
            writer = get_context("spawn").Process(target=write_log, args=(path, episodes, kind))
            writer.start()  # elsewhere, since a child's peak memory starts from its parent's
            writer.join()
            seconds, memory = min(command(folder, "score", f"traces={path}") for _ in range(2))
            print(f"{episodes * 1000:,} rows, {kind}, {suffix}, five specs: {seconds:.1f} s, {memory:.0f} MB")


def _scale_of_release(episodes):
    """Seconds and MB of the latest release, with one worker and with two."""
    with tempfile.TemporaryDirectory() as folder:
        earlier = partial(command, folder, *_SCALED, **unpack_release(folder))
        earlier("episodes=10")
        return [earlier(f"episodes={episodes}", f"workers={count}", NUMBA_NUM_THREADS=str(count)) for count in (1, 2)]


def scale():
    with tempfile.TemporaryDirectory() as folder:
        common = (folder, *_SCALED)
        command(*common, "episodes=10")
        found = {}
        for workers, episodes in product((1, 2), (10_000, 100_000, 300_000)):
            found[episodes, workers] = command(
                *common, f"episodes={episodes}", f"workers={workers}", NUMBA_NUM_THREADS=str(workers)
            )
            print(
                "{:,} episodes, {} worker(s): {:.0f} s, {:.0f} MB".format(episodes, workers, *found[episodes, workers])
            )
        for episodes in (10_000, 100_000, 300_000):
            gain = found[episodes, 1][0] / found[episodes, 2][0]
            print(f"{episodes:,} episodes: two workers are {gain:.2f} times as fast as one")
    now = [found[100_000, workers] for workers in (1, 2)]
    for when, (one, two) in ((f"at {RELEASE}", _scale_of_release(100_000)), ("now", now)):
        figures = "one worker {:.1f} s, {:.0f} MB; two {:.1f} s, {:.0f} MB".format(*one, *two)
        print(f"100,000 episodes {when}: {figures}; {one[0] / two[0]:.2f} times as fast")


def carla():
    """The real client against the stand-in server of the tests, not against the simulator."""
    import carla as client_library
    import psutil

    sys.path.insert(0, str(ROOT / "tests" / "support"))
    from standin.handle import StandIn

    from stlrisk.experiments import load_controller, load_scenario
    from stlrisk.sim import simulate
    from stlrisk.sim.carla.adapter import CarlaVehicles
    from stlrisk.sim.carla.settings import CarlaSettings

    server, expert = StandIn(), load_controller("expert")
    try:
        with CarlaVehicles(server.address, CarlaSettings(collision_wait=0)) as vehicles:
            short = load_scenario("scenario.duration=1")
            for episode in range(1000):
                simulate(expert, short, [episode], vehicles=vehicles)
                if episode in (49, 999):
                    (child,) = [p for p in psutil.Process().children() if p.pid != server.process.pid]
                    driver, theirs = (p.memory_info().rss / 2**20 for p in (psutil.Process(), child))
                    print(f"after {episode + 1} episodes: driver {driver:.1f} MB, client {theirs:.1f} MB")
            times, _ = fastest({"": partial(simulate, expert, load_scenario(), 1, vehicles=vehicles)}, 10)
        client = client_library.Client("127.0.0.1", server.port)
        world = client.get_world()
        world.apply_settings(client_library.WorldSettings(synchronous_mode=True, fixed_delta_seconds=0.05))
        pose = client_library.Transform(client_library.Location(z=2.3))
        car = world.spawn_actor(world.get_blueprint_library().find("vehicle.audi.a2"), pose)
        control = client_library.command.ApplyVehicleControl(car.id, client_library.VehicleControl(throttle=0.3))

        def bare():
            for _ in range(700):
                client.apply_batch_sync([control])
                world.tick()

        ours, floor = times[""] / 0.7, fastest({"": bare}, 10)[0][""] / 0.7
        print(f"per step: {ours:.2f} ms, of which control and tick take {floor:.2f}; overhead {ours - floor:.2f} ms")
    finally:
        server.stop()
