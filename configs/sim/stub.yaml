name: stub # the built-in vehicle model and camera
car: audi_a2 # audi_a2, tesla_model3, kinematic (the paper's model), or a file of CARLA physics values
steering: as_given # as_given (angles are corrected for the car, and CARLA's steer is not), corrected or uncorrected
