"""From a picture's tones to ink, and dots back onto that ink."""

import numpy as np
import torch

from .._devices import Array
from .._objectives.plan import Plan


def toned(ink: Array, white: float, gamma: float) -> Array:
    """Tones from `white` of 255 up become paper, and the rest are stretched and raised to gamma."""
    paper = 1 - white / 255
    return (np.where(ink > paper * (1 + 1e-6), ink - paper, 0) / (1 - paper)) ** gamma


def onto_ink(dots: Array, plan: Plan, ink: Array, size: tuple[int, int]) -> Array:
    """A cell that spans a gap has its barycenter on paper. This moves such dots to the nearest
    pixel with at least half the ink that is typical of their cell."""
    pixel = np.array(size) / ink.shape[::-1]
    stride = max(1, round((np.count_nonzero(ink) / 1e6) ** 0.5))
    rows, columns = (stride * at for at in np.nonzero(ink[::stride, ::stride]))
    owners = plan.assign(torch.from_numpy((np.stack([columns, rows], 1) + 0.5) * pixel)).numpy()
    once, twice = (np.bincount(owners, ink[rows, columns] ** k, len(dots)) for k in (1, 2))
    enough = twice / np.maximum(2 * once, 1e-300)

    places = dots / pixel
    homes = np.clip(places.astype(int), 0, np.array(ink.shape[::-1]) - 1)
    moved = dots.copy()
    for k in np.flatnonzero(ink[homes[:, 1], homes[:, 0]] <= enough):
        reach, found = 2, np.zeros((0, 2))
        while not len(found):
            low, high = np.maximum(homes[k] - reach, 0), homes[k] + reach + 1
            found = low + np.argwhere(enough[k] < ink[low[1] : high[1], low[0] : high[0]].T)
            reach *= 2
        nearest = np.clip(places[k], found + 0.25, found + 0.75)
        moved[k] = pixel * nearest[np.square(nearest - places[k]).sum(1).argmin()]
    return moved
