name: carla # CARLA 0.9.15 or 0.9.16
servers: ["127.0.0.1:2000"] # HOST:PORT each; they share the episodes
blueprint: vehicle.audi.a2 # the car
gear: 3 # held, as the paper's authors drove, and then our speed controller never brakes; or auto
start_gear: by_speed # for gear=auto with a start speed; null leaves the gearbox to shift up from first gear
weather: ClearNoon # one of CARLA's presets; null leaves the server's
steering: as_given # as_given (angles are corrected for the car, and CARLA's steer is not), corrected or uncorrected
python: null # the interpreter that has the carla package; null is this one. 0.9.15 needs Python 3.8 to 3.10
substep: 0.01 # s: the longest physics substep
max_substeps: 10 # substeps per time step, at most
timeout: 20 # s to wait for a request, a tick or an image
load_timeout: 180 # s to wait for a map to load
collision_wait: 0.1 # s to wait for late collision events after an episode
retries: 5 # times that one episode is run again after a simulator failure
wait: 300 # s to wait with every server gone before stopping
