"""Figures, one after another, as a GIF."""

import gc
import heapq
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

_DOTS_PER_INCH = 100
_EXACT = 60  # colours of a frame
_SECONDS = 12  # for the whole movie, within these limits on one frame's milliseconds
_QUICKEST, _SLOWEST = 60, 400
_FIGURE_BYTES, _BOX_BYTES, MOST_GARBAGE = 4_000_000, 128, 50_000_000


def paletted(figure: Figure, dots_per_inch: int) -> Image.Image:
    figure.set_dpi(dots_per_inch)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return in_few_colours(Image.fromarray(np.asarray(canvas.buffer_rgba())))


def in_few_colours(image: Image.Image) -> Image.Image:
    """In 256 colours, which takes a third of the space."""
    image = image.convert("RGB")
    # Greys take no tint, and the commonest colours stay exact, so that sets do not flicker.
    counted: Any = image.getcolors(image.width * image.height)
    common = heapq.nlargest(_EXACT, (each for each in counted if len(set(each[1])) > 1))
    exact = np.array(sorted([(n, n, n) for n in range(0, 256, 5)] + [rgb for _, rgb in common]))
    rough = image.quantize(256 - len(exact), Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    digits = np.array([1 << 16, 1 << 8, 1], np.int32)
    codes, wanted, grey = np.asarray(image) @ digits, exact @ digits, digits.sum()
    codes = np.where(codes % grey == 0, (codes // grey + 2) // 5 * 5 * grey, codes)
    places = np.searchsorted(wanted, codes).clip(max=len(exact) - 1)
    places = np.where(wanted[places] == codes, places, np.asarray(rough) + len(exact))
    image = Image.fromarray(places.astype(np.uint8))
    image.putpalette([*exact.ravel().tolist(), *(rough.getpalette() or [])][: 3 * 256])
    return image


def save_movie(figures: Iterator[Figure], count: int, path: Path) -> Figure:
    """Write `count` figures, and return the last."""
    figure = next(figures)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    places = [axes.get_position(original=True) for axes in figure.axes]
    headings = [(text.get_position(), text.get_verticalalignment()) for text in figure.texts]

    def later_images() -> Iterator[Image.Image]:
        nonlocal figure
        garbage = 0
        for figure in figures:
            # A figure is full of cycles, and its arrays would wait long for a collection.
            maps = [image.get_size() for axes in figure.axes for image in axes.images]
            garbage += _FIGURE_BYTES + _BOX_BYTES * sum(map(math.prod, maps))
            if garbage > MOST_GARBAGE:
                gc.collect()
                garbage = 0
            # Every frame takes the first one's layout, which is quicker, and keeps the axes still.
            figure.set_layout_engine("none")
            for axes, place in zip(figure.axes, places, strict=True):
                axes.set_position(place)
            for text, (position, alignment) in zip(figure.texts, headings, strict=True):
                text.set(position=position, va=alignment)
            yield paletted(figure, _DOTS_PER_INCH)

    pause = min(max(_SECONDS * 1000 // count, _QUICKEST), _SLOWEST)
    first = paletted(figure, _DOTS_PER_INCH)
    first.save(path, save_all=True, append_images=later_images(), duration=pause, loop=0)
    return figure
