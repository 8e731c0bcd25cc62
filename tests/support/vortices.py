"""Vortices planted in area-preserving maps, so that their places and senses are known."""

import numpy as np

import streamosel as so


def swirl(z, centre, size, angle, period=np.inf):
    """Points x + iy, turned about `centre` by an angle that falls off as a Gaussian."""
    offset = z - centre
    if np.isfinite(period):
        offset -= period * (np.round(offset.real / period) + 1j * np.round(offset.imag / period))
    return z + offset * (np.exp(1j * angle * np.exp(-(abs(offset / size) ** 2) / 2)) - 1)


def torus_map(vortices, drift=0, side=1):
    """`vortices(step)` gives each one's centre, size and angle. All is carried by `drift`."""

    def step(t, points):
        z = (points[0] + 1j * points[1]) / side
        for centre, size, angle in vortices(round(t)):
            z = swirl(z, centre + drift * t, size, angle, 1)
        z = (z + drift) * side
        return z.real, z.imag

    return step


def on_torus(out, vortices, length, drift=0, boxes="48x48", side=1, edges="periodic"):
    step, domain = torus_map(vortices, drift, side), [(0, side)] * 2
    return so.ulam_from_flow(
        step, out, kind="map", domain=domain, boxes=boxes, edges=edges, length=length, dt=1
    )


def numbers_at(sets, step, centres):
    labels = so.to_grid(sets).labels.values[step]
    rows, columns = labels.shape
    centres = np.asarray(centres)
    return labels[(centres.imag % 1 * rows).astype(int), (centres.real % 1 * columns).astype(int)]
