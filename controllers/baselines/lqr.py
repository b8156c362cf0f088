"""LQR on the kinematic bicycle's errors, with the course's curvature fed forward.

Per metre driven, c_e' = theta_e and theta_e' = angle / WHEELBASE, so one pair of gains serves every speed.
"""

import numpy as np
from scipy.linalg import solve_continuous_are

from stlrisk.sim import Observation

WHEELBASE = 2.51  # m
A = np.array([[0.0, 1.0], [0.0, 0.0]])
B = np.array([[0.0], [1 / WHEELBASE]])
Q = np.eye(2)  # the cost of c_e and theta_e
R = np.eye(1)  # the cost of steering
GAINS = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))[0]


def steer(obs: Observation) -> np.ndarray:
    feedback = GAINS[0] * obs.c_e + GAINS[1] * obs.theta_e
    return np.asarray(np.arctan(WHEELBASE * obs.curvature) - feedback)
