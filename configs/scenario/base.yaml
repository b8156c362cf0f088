# Every key of a scenario. The others start from this one.
course:
  start: [0, 0, 0] # x in m, y in m, heading in degrees; for segments and follow_lane
  segments: null # arcs, each [length in m, curvature in 1/m]; a left turn is negative
  follow_lane: null # m of lane to follow from start, in place of segments
  opendrive: null # an .xodr file for follow_lane; null asks the CARLA server for its map
  file: null # waypoints in m as CSV, NPY or NPZ, in place of both
  scale: 1 # multiplies the file's coordinates: 10 brings a 1:10 track to full size
  mirror: false # negates the file's y, for a right-handed frame
  closed: null # whether the waypoints are a loop; null detects it
  map: null # the CARLA map that the course lies on
duration: 35 # s
dt: 0.05 # s per step
speed_kmh: 20 # km/h: the speed controller's target; a controller that commands speed sees it as target_speed
assumed_dt: null # s that the speed controller takes a step to last, as the authors' did 0.1; null is dt
tire_friction: null # CARLA's parameter; null is the car's own, which is 3.5 for the shipped ones
off_road: 3.5 # m: a larger abs(c_e) is a crash, and so is driving further than this the wrong way
initial:
  cross_track: [-1, 1] # m, uniform
  heading: [-0.4, 0.4] # rad, uniform
  point: rear_axle # the part of the car that has these errors: rear_axle, or origin as the paper's authors had it
  speed_kmh: [0, 0] # km/h, uniform
noise:
  std: 0.03333333333333333 # rad, normal, added to the steering
  limit: 0.1 # rad: draws are clipped to this
  period: 0.1 # s between draws
disturbances:
  steering_lag: 0 # s: time constant of the wheels' first-order response
  control_delay: 0 # s from command to actuator, a multiple of dt
  steering_bias: 0 # rad, added to the steering
  cross_track_noise: 0 # m: std of the c_e that controllers see, redrawn every step
  heading_noise: 0 # rad: std of the theta_e that controllers see, redrawn every step
  camera_error: none # passes c_e through a model of the authors' camera, redrawn per_step or per_episode
