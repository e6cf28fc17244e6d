"""Find the modes of the parameters' posterior.

Climbs start from points that are spread over the prior, until they keep ending at known modes. Each
mode's images under changes of sign and of label are tried too. A mode that none of these reaches
is missed, unless a proposal later falls near it.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from pfk.base.errors import LimitError
from pfk.inference.bayes.climbing import Density, End, climbed, laplace_root, local_scales
from pfk.inference.bayes.mixture import Mixture
from pfk.inference.bayes.priors import Priors
from pfk.inference.bayes.runaway import refuse_if_runaway
from pfk.inference.bayes.symmetries import images

_SCOUTS = 64  # points of the prior in each round
_STARTS = 16  # of those, from which it climbs
_MOST_ROUNDS = 16
_TAIL = 0.01  # the share of a prior on each side of its bulk
# Boender and Rinnooy Kan (1987): once n climbs have found w modes, the share of starts that would
# find another is expected to be w (w + 1) / (n (n - 1)). The search ends when that is below this.
_UNSEEN = 0.01
_DEPTH = 15.0  # a mode whose log mass is so much below the best's is left to the prior's proposals
_NEAR = 10.0  # plus k: the fall in log density within which the proposals about a mode reach
_HOPELESS = 100.0  # a climb that is stuck so far below the best mode is given up
_MOST_MODES = 48  # that get a part of the proposals


class Mode(NamedTuple):
    """A local maximum of the posterior's density."""

    point: np.ndarray  # (k,)
    height: float  # the log density there
    root: np.ndarray  # (k, k) the Cholesky root of the covariance about it

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to its share of the evidence."""
        return self.height + float(np.log(np.diag(self.root) * math.sqrt(2 * math.pi)).sum())

    def holds(self, point: np.ndarray, height: float) -> bool:
        """Whether a point is near this mode, with about the log density that the mode predicts."""
        fall = (np.linalg.solve(self.root, point - self.point) ** 2).sum() / 2
        return fall < _NEAR + len(point) and abs(self.height - fall - height) < 0.5 + 0.6 * fall


class _Search:
    """The modes that have been found so far, and the ways to look for more.

    Only the first `varied` parameters are spread and mirrored. The posterior of the others, given
    those, has one mode.
    """

    def __init__(
        self,
        density: Density,
        priors: Priors,
        start: np.ndarray,
        varied: int,
        generator: np.random.Generator,
    ) -> None:
        self.density = density
        self.priors = priors
        self.start = start
        self.varied = varied
        self.generator = generator
        self.widths = priors.widths()
        self.modes: list[Mode] = []
        self.visits: list[int] = []  # how many climbs ended at each

    @property
    def best(self) -> Mode:
        """The mode with the most mass."""
        return max(self.modes, key=lambda mode: mode.log_mass)

    def matters(self, mode: Mode) -> bool:
        """Whether a mode has enough mass for the proposals to aim at it."""
        return mode.log_mass >= self.best.log_mass - _DEPTH

    def starts(self, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best of a few points in each of some cells that cover the prior, and their heights.

        The parameters that are not varied are as in `rest`.
        """
        from scipy.stats import qmc

        levels = qmc.Sobol(len(rest), seed=self.generator).random(_SCOUTS) + 2.0**-32
        is_varied = np.arange(len(rest)) < self.varied
        scouts = np.where(is_varied, self.priors.at_levels(levels), rest)
        heights = self.density(scouts)
        cells = (is_varied * (levels[:, None] - levels[:_STARTS]) ** 2).sum(axis=2).argmin(axis=1)
        order = np.argsort(-heights)
        best = order[np.sort(np.unique(cells[order], return_index=True)[1])]
        return scouts[best], heights[best]

    def _is_known(self, point: np.ndarray, height: float) -> bool:
        """Whether a point lies on a mode that has been found."""
        return any(mode.holds(point, height) for mode in self.modes)

    def _is_visit(self, end: End) -> bool:
        """Count the end of a climb if it lies on a known mode, and say whether it does."""
        for i, mode in enumerate(self.modes):
            if mode.holds(end.point, end.height):
                self.visits[i] += 1
                return True
        return False

    def _enter(self, end: End) -> None:
        """Record the end of a climb, as a visit to a known mode or as a new one."""
        if self._is_visit(end):
            return
        # A climb can stall with a poor estimate of the curvature, so go on with a measured one.
        root = laplace_root(self.density, end.point, self.widths)
        before = end.height
        [end] = climbed(self.density, end.point[None], root, self._is_known)
        if self._is_visit(end):
            return
        if all(mode.height < end.height for mode in self.modes):
            refuse_if_runaway(self.density, self.priors, self.start, end)
        if end.height > before + 0.1:
            root = laplace_root(self.density, end.point, self.widths)
        mode = Mode(end.point, end.height, root)
        if not self.modes or self.matters(mode) or self._is_peak(mode):
            self.modes.append(mode)
            self.visits.append(1)

    def _is_peak(self, mode: Mode) -> bool:
        """Whether the density falls about as predicted on all sides. It does not on a slope."""
        falls = mode.height - self.density(mode.point + np.vstack([mode.root.T, -mode.root.T]))
        return bool(((falls > 0.1) & (falls < 2.5)).all())

    def _wide_root(self, start: np.ndarray) -> np.ndarray:
        """A guess at the root of the posterior's covariance, for a climb from far away."""
        if self.modes and self.varied < len(start):
            return self.best.root
        centre = self.best.point if self.modes else start
        is_log = [axis.stretched for axis in self.priors.axes]
        return np.diag(np.minimum(self.widths, np.where(is_log, 1, 1 + np.abs(centre))))

    def climb(self, starts: np.ndarray, root: np.ndarray | None = None) -> None:
        """Climb from some starts, and record where the climbs end. `root` is as for `climbed`."""
        if not len(starts):
            return
        root = self._wide_root(starts[0]) if root is None else root
        self._record(climbed(self.density, starts, root, self._is_known))

    def _record(self, ends: list[End]) -> None:
        """Enter the ends of some climbs, but for those that are stuck far below the best mode."""
        for end in sorted(ends, key=lambda end: -end.height):
            is_low = bool(self.modes) and end.height < self.best.height - _HOPELESS
            if end.height > -np.inf and (end.is_level or not is_low):
                self._enter(end)

    def from_the_prior(self, starts: np.ndarray, heights: np.ndarray) -> None:
        """Climb from some starts. One with next to no likelihood moves toward the best mode."""
        best = self.best.point
        for _ in range(6):
            is_lost = ~(heights > self.best.height - 1e6)
            if not is_lost.any():
                break
            starts[is_lost] = best + (starts[is_lost] - best) / 3
            heights[is_lost] = self.density(starts[is_lost])
        if (heights > -np.inf).any():
            self._climb_in_the_bulk(starts[heights > -np.inf])

    def _climb_in_the_bulk(self, starts: np.ndarray) -> None:
        """Climb within the bulk of the priors, and go on beyond it only from an end at its edge.

        While one parameter is far off, another may make up for it by going to an extreme, such as
        a correlation of 0.999. The likelihood is costly there, and the way back is slow.
        """
        levels = np.repeat([[_TAIL], [1 - _TAIL]], len(self.widths), axis=1)
        lower, upper = self.priors.at_levels(levels)
        lower = np.minimum(lower, self.best.point - self.widths)
        upper = np.maximum(upper, self.best.point + self.widths)

        def density(points: np.ndarray) -> np.ndarray:
            inner = np.clip(points, lower, upper)
            return self.density(inner) - (((points - inner) / self.widths) ** 2).sum(axis=1)

        ends = climbed(density, starts, self._wide_root(starts[0]), self._is_known)
        points = np.clip([end.point for end in ends], lower, upper)
        is_held = (np.minimum(points - lower, upper - points) < self.widths / 10).any(axis=1)
        self._record([end for end, held in zip(ends, is_held, strict=True) if not held])
        self.climb(points[is_held])

    def from_images(self, mode: Mode) -> None:
        """Climb from a mode's images: from each that is nearly as high, and from the next best."""
        points = images(self.priors, mode.point, self.varied, self.generator)
        if not len(points):
            return
        heights = self.density(points)
        order = np.argsort(-heights)
        new = [
            i for i in order if heights[i] > -np.inf and not self._is_known(points[i], heights[i])
        ]
        copies = np.count_nonzero(heights[new] > mode.height - 2)
        self.climb(points[new[:copies]], mode.root)
        self.climb(points[new[copies : copies + self.varied]])

    def run(self) -> None:
        """Go on from the first modes, until further starts are unlikely to find another."""
        mirrored = 0
        for rounds in range(1, _MOST_ROUNDS + 1):
            self.from_the_prior(*self.starts(self.best.point))
            while mirrored < len(self.modes):
                if self.matters(self.modes[mirrored]):
                    self.from_images(self.modes[mirrored])
                mirrored += 1
                self._refuse_if_crowded()
            # One shallow mode is no sign of a rugged posterior.
            found = max(len(self.modes) - 1, sum(map(self.matters, self.modes)))
            starts = rounds * _STARTS
            if found * (found + 1) < _UNSEEN * starts * (starts - 1):
                return
        if self.visits.count(1) > _STARTS:
            warnings.warn(
                f"The posterior has many local modes: {starts} climbs found {found} or more, and "
                "still met new ones. One with much mass may have been missed. Narrow the priors, "
                "or give start.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _refuse_if_crowded(self) -> None:
        """Raise if more modes matter than the proposals can follow."""
        if sum(map(self.matters, self.modes)) > _MOST_MODES:
            raise LimitError(
                f"The posterior has more than {_MOST_MODES} modes, as when many labels can be "
                "exchanged. Write the family so that they cannot: for example, with a first mean "
                "and positive gaps to the others."
            )


def find_modes(
    density: Density,
    priors: Priors,
    start: np.ndarray,
    varied: int,
    generator: np.random.Generator,
) -> list[Mode]:
    """The modes that have mass, found from the point `start` and from all over the priors.

    Given the first `varied` parameters, the posterior of the others must have one mode. The
    list is empty if the density is -inf wherever it was tried.
    """
    search = _Search(density, priors, start, varied, generator)
    search.climb(start[None], np.diag(local_scales(density, start, search.widths)))
    if not search.modes:
        scouts, heights = search.starts(start)
        search.climb(scouts[heights > -np.inf][:2])
    if search.modes and varied:
        search.run()
    return list(filter(search.matters, search.modes))


def mixture_at(modes: list[Mode], priors: Priors) -> Mixture:
    """A first law of proposals, with a part at each mode."""
    masses = np.array([mode.log_mass for mode in modes])
    shares = np.exp(masses - masses.max()) + 0.1
    centres = np.array([mode.point for mode in modes])
    return Mixture(priors, shares / shares.sum(), centres, np.array([mode.root for mode in modes]))
