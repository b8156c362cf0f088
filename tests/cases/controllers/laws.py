"""Ordinary controllers, and ordinary mistakes."""

import math

import numpy as np


def law(obs):
    return -0.15 * obs.c_e - 0.9 * obs.theta_e + 0.45 * obs.theta_t_dot


def one_draw(obs):
    return law(obs) + np.random.normal(0, 0.8)


def draw_each(obs):
    return law(obs) + np.random.normal(0, 0.8, obs.c_e.shape)


def ditch(obs):
    return law(obs) + (obs.t > 11) * 1.0


def stanley(obs):
    return -obs.theta_e - np.arctan2(0.5 * (obs.c_e + 2.51 * np.sin(obs.theta_e)), obs.v)


def left_positive(obs):
    return -stanley(obs)


def degrees(obs):
    return np.degrees(stanley(obs))


def scalar(obs):
    return max(-0.6, min(0.6, -obs.theta_e - math.atan2(0.5 * obs.c_e, obs.v)))
