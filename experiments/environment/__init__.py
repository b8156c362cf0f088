"""The simulators as environments for reinforcement learning."""
