"""A small sweep, which other processes run too: python scenarios.py FOLDER [pause]"""

import sys
import time

import jax
import numpy as np

import hydrojax as hj

NET = hj.NetworkBuilder().add_reservoir("R", head=50).add_junction("J", demand=0.02)
NET = NET.add_pipe("P", "R", "J", length=1000, diameter=0.2, roughness=100).build()
INPUTS = {"roughness": np.linspace(80, 140, 23), "demand_multiplier": np.linspace(0.5, 2, 23)}
INPUTS["roughness"][[4, 17]] = -1


def scenario(changes):
    state = hj.steady_state(NET.replace(**changes))
    return {"head": state.head[0], "low": state.pressure[0] < 45}


def whole(changes):
    return hj.simulate(NET.replace(**changes), model="quasi-steady", duration=3600.0)


if __name__ == "__main__":
    if len(sys.argv) > 2:  # dawdle after each chunk, so as to be killed part way
        from hydrojax.studies.sweeping.store import Store

        write = Store.write
        Store.write = lambda *arguments: (write(*arguments), time.sleep(0.5))
    hj.sweep(scenario, INPUTS, folder=sys.argv[1], chunk_size=3)
    print(len(jax.local_devices()))
