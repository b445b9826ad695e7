"""Held out: model-predictive control of a cart, as a QP in its next 16 accelerations.

Acceleration and speed are limited. Each problem has its own state and its own cost of effort.
"""

import dataclasses

import numpy as np

from benchmarks.workloads import qp
from benchmarks.workloads.base import ByPrecision

HORIZON, PERIOD, TOP_SPEED = 16, 0.2, 1.0
TOL = ByPrecision(2e-8, 1e-3)  # of the peers; many constraints are only just active


def generate(rng, batch):
    speeds = PERIOD * np.tri(HORIZON)
    positions = speeds @ speeds - PERIOD / 2 * speeds
    position, speed = rng.uniform(-3, 3, (batch, 1)), rng.uniform(-0.9, 0.9, (batch, 1))
    coasting = position + speed * speeds.sum(axis=1)
    effort = 10 ** rng.uniform(-2, 0, (batch, 1, 1))
    P, q = positions.T @ positions + effort * np.eye(HORIZON), coasting @ positions
    G = np.vstack([np.eye(HORIZON), -np.eye(HORIZON), speeds, -speeds])
    limits = np.hstack([np.ones((batch, 2)), TOP_SPEED - speed, TOP_SPEED + speed])
    # The cart must end at rest.
    A, b = speeds[-1:], -speed
    G, A = (np.tile(rows, (batch, 1, 1)) for rows in (G, A))
    return P, q, G, np.repeat(limits, HORIZON, axis=1), A, b


WORKLOAD = dataclasses.replace(qp.workload(512, (), TOL, TOL), generate=generate)
