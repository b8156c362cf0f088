# @package _global_
hydra:
  sweeper:
    params:
      scenario.tire_friction: 0.1,0.2,0.3,0.5,1,3.5 # CARLA's parameter
