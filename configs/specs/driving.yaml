# Driving as a whole, for controllers that command speed too. The same format as a spec_file.
params:
  limit: 2.25 # m: the largest acceptable cross-track error
  distance: 150 # m along the course
  deadline: 30 # s
  top_kmh: 50 # km/h
  sideways: 3 # m/s^2: the course's curvature times v^2
  most_brake: 0.5 # of the pedal's travel
specs:
  lane:
    formula: G(abs(c_e) <= limit)
    clip: [-1.25, 2.25] # m
  on_time:
    formula: F[0,deadline](progress >= distance)
    clip: [-50, 50] # m
  speed_limit:
    formula: G(3.6 * v <= top_kmh)
    clip: [-20, 20] # km/h
  comfort: # its robustness is the share that is left of each limit
    formula: G(abs(v * theta_t_dot) / sideways <= 1 and brake / most_brake <= 1)
    clip: [-1, 1]
