"""What a picture shows, read from its pixels."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure


def axes(projection=None, **layout):
    return Figure(figsize=(5, 4), dpi=100, **layout).add_subplot(projection=projection)


def pixels(ax):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)


def colours_at(ax, points):
    image = pixels(ax)
    across, up = ax.transData.transform(points).astype(int).T
    return image[up, across]


def painted(ax, points):
    """Say where there is colour, and not only white or the grey of a grid."""
    return (np.ptp(colours_at(ax, points), axis=1) > 20).tolist()


def view(ax):
    return np.array([ax.get_xlim(), ax.get_ylim()]).T
