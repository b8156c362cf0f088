# @package _global_
hydra:
  sweeper:
    params:
      scenario.speed_kmh: 10,15,20,25,30 # km/h
      scenario.duration: 28 # s: the fastest car then stays on the course
