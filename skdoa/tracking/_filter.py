"""A Kalman filter for one direction and its rate, on the sphere.

The sphere's radius is one radian in degrees, so lengths on it are degrees, and nothing special
happens overhead or across 180°. Both axes share one 2 x 2 covariance. The arithmetic is on plain
floats, which for a few tracks is many times faster than NumPy.
"""

from __future__ import annotations

from math import cos, degrees, exp, hypot, pi, sin, sqrt

RADIUS = degrees(1)
Point = tuple[float, float, float]

# Degrees of freedom of the Student-t innovations. `density` has this value's closed form.
_TAIL = 4.0
# The density of the acceleration, over the squared typical rate: at birth, and its limits.
_FIRST_PROCESS_NOISE, _LEAST_PROCESS_NOISE, _MOST_PROCESS_NOISE = 1.5e-3, 1.3e-4, 100.0
# The weight of the newest innovation in their running mean.
_SMOOTHING = 0.2
# That mean's chi-squared a dimension: past the first the filter lags, and past the second the
# source is turning.
_LAGGING, _TURNING = 1.3, 6.0
_LEAST_VARIANCE = 0.02**2


class DirectionFilter:
    """Nearly constant angular velocity, with both noise levels learnt from the innovations.

    One scene's margin is itself noisy. So a measurement's variance is the geometric mean of the one
    that it states and the track's usual one, times ``noise_scale``.
    """

    def __init__(
        self, point: Point, stated: float, noise_scale: float, n_angles: int, typical_rate: float
    ) -> None:
        self.point, self.n_angles = point, n_angles
        self.stated, self.noise_scale = stated, noise_scale
        self.velocity = self._innovation = self._mean_innovation = (0.0, 0.0, 0.0)
        self.variance, self._cross = stated * noise_scale + _LEAST_VARIANCE, 0.0
        self.rate_variance = self._unit = typical_rate**2
        self._process_noise = _FIRST_PROCESS_NOISE
        self.n_updates = 0

    @property
    def scatter(self) -> float:
        """The standard deviation of its recent measurements along each axis, in degrees."""
        return sqrt(self.stated * self.noise_scale + _LEAST_VARIANCE)

    def _noise(self, stated: float) -> float:
        return sqrt(stated * self.stated) * self.noise_scale + _LEAST_VARIANCE

    def predict(self, dt: float) -> None:
        """Move along a great circle."""
        (x, y, z), (u, v, w) = self.point, self.velocity
        if speed := hypot(u, v, w) / RADIUS:
            keep, turn = cos(speed * dt), sin(speed * dt)
            ahead, back = turn / speed, turn * speed
            self.point = keep * x + ahead * u, keep * y + ahead * v, keep * z + ahead * w
            self.velocity = keep * u - back * x, keep * v - back * y, keep * w - back * z
        noise = self._process_noise * self._unit * dt
        self.variance += dt * (2 * self._cross + dt * (self.rate_variance + noise / 3))
        self._cross += dt * (self.rate_variance + noise / 2)
        self.rate_variance += noise

    def density(self, gap: float, stated: float) -> float:
        """Return the probability density of a measurement this many degrees away."""
        total = self.variance + self._noise(stated)
        falloff = 1 + gap * gap / (total * _TAIL)
        if self.n_angles == 1:
            return 0.375 / (sqrt(total * falloff) * falloff * falloff)
        return 1 / (2 * pi * total * falloff**3)

    def update(self, point: Point, stated: float, blur: float = 0.0) -> None:
        """Take in a measurement. ``blur`` is the variance that an unresolved neighbour adds."""
        x, y, z = self.point
        along = (point[0] * x + point[1] * y + point[2] * z) / RADIUS**2
        a, b, c = point[0] - along * x, point[1] - along * y, point[2] - along * z
        noise = self._noise(stated) + blur
        surprise = (a * a + b * b + c * c) / (self.variance + noise)
        if not blur:
            self._adapt((a, b, c), noise)
            self.stated *= (stated / self.stated) ** _SMOOTHING
        total = self.variance + noise * max(1.0, (_TAIL + surprise) / (_TAIL + self.n_angles))
        gain, rate_gain = self.variance / total, self._cross / total
        x, y, z = x + gain * a, y + gain * b, z + gain * c
        shrink = RADIUS / hypot(x, y, z)
        self.point = x, y, z = x * shrink, y * shrink, z * shrink
        u, v, w = self.velocity
        u, v, w = u + rate_gain * a, v + rate_gain * b, w + rate_gain * c
        along = (u * x + v * y + w * z) / RADIUS**2
        self.velocity = u - along * x, v - along * y, w - along * z
        self.rate_variance -= rate_gain * self._cross
        self.variance *= 1 - gain
        self._cross *= 1 - gain

    def _adapt(self, innovation: Point, noise: float) -> None:
        """Learn the measurement noise from the innovations' jitter, the motion from their mean."""
        total = self.variance + noise
        spread = sqrt(total)
        a, b, c = innovation[0] / spread, innovation[1] / spread, innovation[2] / spread
        self.n_updates += 1
        if self.n_updates > 1:
            i, j, k = self._innovation
            jitter = ((a - i) ** 2 + (b - j) ** 2 + (c - k) ** 2) / (2 * self.n_angles)
            step = max(1 / (self.n_updates + 2), 0.04) * noise / total
            scale = self.noise_scale * (1 + step * (min(jitter, 5.0) - 1))
            self.noise_scale = min(max(scale, 1e-3), 100.0)
        self._innovation = a, b, c

        # One outlier counts as no more than three standard deviations.
        share, keep = _SMOOTHING / max(1.0, hypot(a, b, c) / 3), 1 - _SMOOTHING
        i, j, k = self._mean_innovation
        i, j, k = keep * i + share * a, keep * j + share * b, keep * k + share * c
        self._mean_innovation = i, j, k
        lag = (i * i + j * j + k * k) * (2 - _SMOOTHING) / (_SMOOTHING * self.n_angles)
        growth = exp(min(lag - _LAGGING, 8.0) * (0.1 if lag > _LAGGING else 0.03))
        if lag > _TURNING:
            self.variance *= 1.5
            self._cross *= 2.1
            self.rate_variance *= 3
            growth *= 1.3
        noise = self._process_noise * growth
        self._process_noise = min(max(noise, _LEAST_PROCESS_NOISE), _MOST_PROCESS_NOISE)
