"""Monitors: where a `MeshMover` should put its small cells."""

from collections.abc import Callable

import numpy as np

from .geometry import Array, distance, from_lat_lon, normalise

__all__ = ["region"]


def region(
    lat: float, lon: float, radius: float, ratio: float = 4.0, width: float | None = None
) -> Callable[[Array], Array]:
    """A monitor that is `ratio` inside a circle and 1 outside it.

    At the angle d from the centre it is 1 + (ratio − 1) (1 + tanh((radius − d) / width)) / 2.

    Parameters
    ----------
    lat, lon
        The centre, in degrees north and east.
    radius
        The angle from the centre to the middle of the edge, in degrees.
    ratio
        How many times smaller in area the cells inside are than those outside.
    width
        The edge's scale, in degrees. By default it is a quarter of the radius (of 180° − radius, if that is less).
    """
    if not -90 <= lat <= 90:
        raise ValueError(f"a region's latitude must be from -90 to 90 degrees, not {lat}: give the latitude first")
    if not np.isfinite(lon):
        raise ValueError(f"a region's longitude must be a finite number of degrees, not {lon}")
    if not 0 < radius < 180:
        raise ValueError(f"a region's radius must be above 0 and below 180 degrees, not {radius}")
    _check_ratio(ratio)
    edge = min(radius, 180 - radius) / 4 if width is None else width
    if not 0 < edge < np.inf:
        raise ValueError(f"a region's width must be a positive number of degrees, not {width}")
    centre = from_lat_lon(np.radians(lat), np.radians(lon))

    def monitor(points: Array) -> Array:
        angle = np.degrees(distance(normalise(np.asarray(points, dtype=float)), centre))
        return 1 + (ratio - 1) * (1 + np.tanh((radius - angle) / edge)) / 2

    return monitor


def _check_ratio(ratio: float) -> None:
    if not 1 <= ratio < np.inf:
        raise ValueError(f"ratio is the largest cell area over the smallest: it must be 1 or more, not {ratio}")
