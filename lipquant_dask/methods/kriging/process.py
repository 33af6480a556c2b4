"""What kriging needs of anything that it has fitted."""

from typing import Protocol

from ...arrays import Floats


class Process(Protocol):
    """A `Surface` or a `Classifier`, whose own methods say what each of these is."""

    @property
    def freedom(self) -> float: ...

    def __call__(self, z: Floats) -> Floats: ...

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]: ...

    def covariance(self, z: Floats) -> Floats: ...

    def noise_at(self, z: Floats) -> Floats: ...

    def call_noise(self, z: Floats) -> Floats: ...


class Regression(Process, Protocol):
    """A process that predicts values."""

    @property
    def skewness(self) -> tuple[float, float]: ...

    def shifted(self, z: Floats, deviations: Floats | float) -> Floats: ...
