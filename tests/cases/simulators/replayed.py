"""Gives the episodes in episodes.json from a function and from an environment, in the order of their seeds there."""

import json
from pathlib import Path

EPISODES = json.loads(Path("episodes.json").read_text())


def drive(controller, seed):
    rows = EPISODES[controller][str(seed)]
    return {"t": [0.5 * k for k in range(len(rows))]} | {key: [row[key] for row in rows] for key in rows[0]}


class Replay:
    """Its first action says whose episode to go on with. All controllers share each episode's first sample."""

    dt = 0.5

    def reset(self, seed):
        self.seed, self.k = str(seed), 0
        return 0.0, EPISODES["a"][self.seed][0]

    def step(self, action):
        rows = EPISODES["ab"[int(action)]][self.seed]
        self.k += 1
        is_over = self.k == len(rows) - 1
        return 0.0, 0.0, is_over and self.k < 20, is_over and self.k == 20, rows[self.k]


def a(obs):
    return 0


def b(obs):
    return 1
