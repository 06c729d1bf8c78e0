"""Finding the labels of a figure that cannot be read."""

from itertools import combinations


def _shown(figure):
    yield from figure.texts
    for legend in figure.legends:
        yield from legend.texts
    for ax in figure.axes:
        yield from (ax._left_title, ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts)
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            yield from (tick.label1 for tick in axis._update_ticks())


def unreadable(figure):
    """The labels that run off the figure, and the pairs that print over one another."""
    figure.draw_without_rendering()
    texts = [text for text in _shown(figure) if text.get_visible() and text.get_text().strip()]
    boxes = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts]
    off = [name for name, box in boxes if not all(figure.bbox.contains(*p) for p in box.corners())]
    return off + [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
