"""A car in CARLA's units. It differs from the stub in every length, so an assumed number shows."""

import math

import numpy as np

WHEELBASE, TRACK, REAR, MAX_STEER = 2.55, 1.48, 1.4, 62.0  # m, m, m behind the origin, degrees
CURVE = [[0.0, 1.0], [20.0, 0.85], [120.0, 0.6]]  # km/h, factor
# The Audi A2's drivetrain.
MASS, DRAG, BRAKES, RADIUS = 995.0, 0.4, 9000.0, 0.33  # kg, N s^2/m^2, N, m
TORQUE = [[1000, 250], [1500, 330], [2000, 355], [2500, 380], [4000, 390], [6000, 310], [6300, 280]]  # rpm, N m
GEARS = [[3.45, 0.24, 0.4], [2.1, 0.2, 0.48], [1.39, 0.24, 0.48], [1.03, 0.24, 0.48], [0.81, 0.24, 0.48]]
FINAL_RATIO, MAX_RPM, INERTIA = 3.93, 6300.0, 1.0
DAMPING_FULL, DAMPING_IDLE, WHEEL_DAMPING = 0.1, 2.0, 0.25
LATENCY = 2.0  # s in automatic after a shift before the next, as is PhysX's default
GROUND = 2.0


class Body:
    def __init__(self, transform, steer_gain=1.0):
        (self.x, self.y, self.z), (_, self.yaw, _) = transform
        self.v = self.fall = self.steer = self.yaw_rate = 0.0
        self.control = [0.0, 0.0, 0.0, False, False, False, 0]
        self.neutral = 2.0  # s of throttle that a new car ignores
        self.steer_gain = steer_gain
        self.gear, self.friction, self.is_stuck = 1, 3.5, False
        self.since_shift = 0.0

    def shift(self, h):
        """PhysX's automatic gearbox, which moves by one gear at a time."""
        ratio, down, up = GEARS[self.gear - 1]
        revs = self.v * ratio * FINAL_RATIO / RADIUS * 30 / math.pi / MAX_RPM
        step = int(revs > up and self.gear < len(GEARS)) - int(revs < down and self.gear > 1)
        self.since_shift += h
        if step and self.since_shift > LATENCY:
            self.gear, self.since_shift = self.gear + step, 0.0

    def acceleration(self, throttle, brake):
        """PhysX's engine, with the clutch engaged."""
        ratio = GEARS[self.gear - 1][0] * FINAL_RATIO / RADIUS
        spin = self.v * ratio
        rpm = spin * 30 / math.pi
        damping = DAMPING_IDLE + (DAMPING_FULL - DAMPING_IDLE) * throttle
        torque = throttle * np.interp(rpm, *zip(*TORQUE, strict=True)) - damping * spin
        losses = 4 * WHEEL_DAMPING * self.v / RADIUS**2 + DRAG * self.v**2 + BRAKES * brake
        return (torque * ratio - losses) / (MASS + INERTIA * ratio**2)

    def advance(self, dt):
        throttle, steer, brake, _, _, manual, gear = self.control
        assert 0 <= throttle <= 1 and 0 <= brake <= 1 and -1 <= steer <= 1, self.control
        self.neutral = 0.0 if manual else self.neutral - dt * (throttle > 0)
        count = max(1, round(dt / 0.01))
        for h in [dt / count] * count:
            self.fall = self.fall + 9.81 * h if self.z > GROUND else 0.0
            self.z = max(GROUND, self.z - self.fall * h)
            if manual:
                self.gear = gear
            else:
                self.shift(h)
            acceleration = self.acceleration(throttle if self.neutral <= 0 else 0.0, brake)
            self.v = 0.0 if self.is_stuck else max(0.0, self.v + h * acceleration)
            self.steer += max(-2.5 * h, min(2.5 * h, steer * self.steer_gain - self.steer))
            factor = np.interp(3.6 * self.v, *zip(*CURVE, strict=True))
            inner = math.radians(abs(self.steer) * MAX_STEER * factor)
            radius = WHEELBASE / math.tan(inner) + TRACK / 2 if inner else math.inf  # at the rear axle's centre
            self.yaw_rate = math.copysign(self.v / radius, self.steer)
            vx, vy, _ = self.velocity()
            self.x, self.y = self.x + h * vx, self.y + h * vy
            self.yaw = math.remainder(self.yaw + math.degrees(h * self.yaw_rate), 360)

    def _turned(self, forward, right):
        cos, sin = math.cos(math.radians(self.yaw)), math.sin(math.radians(self.yaw))
        return forward * cos - right * sin, forward * sin + right * cos

    def velocity(self):
        return *self._turned(self.v, self.yaw_rate * REAR), -self.fall

    def physics_control(self):
        wheels = []
        for forward, angle in ((WHEELBASE - REAR, MAX_STEER), (-REAR, 0.0)):
            for right in (-TRACK / 2, TRACK / 2):
                dx, dy = self._turned(forward, right)
                centimetres = [100 * (self.x + dx), 100 * (self.y + dy), 100 * self.z + 30]
                wheels.append([self.friction, 0.25, angle, 30.0, 1500.0, 3000.0, 3.0, 20.0, 3000.0, centimetres])
        engine = [TORQUE, MAX_RPM, INERTIA, DAMPING_FULL, DAMPING_IDLE, 0.35, True, 0.1, 10.0, FINAL_RATIO, GEARS]
        return [*engine, MASS, 0.3, [0.0, 0.0, 0.0], CURVE, wheels, False]


def opendrive(x=0.0, y=147.55, heading=180.0):
    """One lane: 300 m straight, then a left-hand arc of 50 m radius. OpenDRIVE's y is minus CARLA's."""
    angle = math.radians(-heading)
    end_x, end_y = x + 300 * math.cos(angle), -y + 300 * math.sin(angle)
    return f"""<?xml version="1.0"?>
<OpenDRIVE><header revMajor="1" revMinor="4"><geoReference>+lat_0=0 +lon_0=0</geoReference></header>
<road name="r" length="400" id="1" junction="-1"><link/><planView>
<geometry s="0" x="{x}" y="{-y}" hdg="{angle}" length="300"><line/></geometry>
<geometry s="300" x="{end_x}" y="{end_y}" hdg="{angle}" length="100"><arc curvature="0.02"/></geometry></planView>
<elevationProfile><elevation s="0" a="{GROUND}" b="0" c="0" d="0"/></elevationProfile>
<lanes><laneOffset s="0" a="0" b="0" c="0" d="0"/><laneSection s="0">
<center><lane id="0" type="none" level="false"/></center>
<right><lane id="-1" type="driving" level="false"><width sOffset="0" a="3.5" b="0" c="0" d="0"/></lane></right>
</laneSection></lanes></road></OpenDRIVE>"""
