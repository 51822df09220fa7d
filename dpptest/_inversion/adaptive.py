"""How many nodes a series needs, and how wrong it still is.

The error has two parts. What the nodes have begun to see is judged by the top octave. What lies
beyond them, where the transform may decay and come back, is judged by probing the suspects.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpptest._inversion.lattice import Rounding
from dpptest._inversion.revivals import Suspects
from dpptest._inversion.series import MOST_POINTS, Series
from dpptest._inversion.table import Table
from dpptest._inversion.transform import is_dear

#: An unresolved atom J leaves an error of J/2 and adds J/5 to each octave; a crowd of small atoms
#: leaves two to five times what it adds. A steep decay leaves less than the top octave itself.
_ROUGH_FACTOR, _STEEP_FACTOR = 5.0, 3.0

#: A revival of height h at ω ripples F by 2hf/ω, at density f, if it has the law's own shape. This
#: covers narrower shapes, and the revivals between those probed.
_REVIVAL_FACTOR = 2.0

#: How far exp(−Q) is trusted as an exponent: before any probe, and at most after some.
_FIRST_TRUST, _MOST_TRUST = 0.75, 1.25

_FIRST_NODES, _FEWEST_PROBES = 32, 6

#: A law this narrow, relative to the values that it is made of, is a point.
_POINT_BLUR = 1e-12


@dataclass(frozen=True)
class Goal:
    """Aim for ``target`` within ``work`` operations; spend up to ``limit`` to be ``acceptable``."""

    target: float
    work: float
    acceptable: float
    limit: float
    #: An error of interpolation that is fine even if the target is finer.
    resolution: float = 0.0

    @property
    def for_series(self) -> float:
        """The part of the target that is the series'; interpolation takes the rest."""
        return 0.7 * self.target

    def allowance(self, error: float) -> float:
        """Return the operations that may be spent, in all, on a law with this error."""
        return self.limit if error > self.acceptable else self.work


class Inversion:
    """A series that is extended until a goal is met, or more nodes would not help."""

    def __init__(self, series: Series, suspects: Suspects) -> None:
        self.series, self.error = series, np.inf
        self.suspect(suspects)

    def suspect(self, suspects: Suspects) -> None:
        """Look for revivals at these frequencies from now on."""
        series = self.series
        if series.frame.lattice is not None:
            # The transform is periodic, and the guide is known only at the nodes.
            nodes = np.round(suspects.frequencies / series.spacing)
            kept = nodes <= series.frame.count / 2 + 1
            nodes = np.minimum(nodes[kept], series.frame.count // 2)
            depths, crowds = suspects.depths[kept], suspects.crowds[kept]
            frequencies = series.spacing * nodes
            suspects = replace(suspects, frequencies=frequencies, depths=depths, crowds=crowds)
        self.suspects = suspects
        self._probes = np.full(len(suspects.frequencies), np.nan, dtype=complex)
        self._left = self._probes.copy()

    def peel(self, atoms: Table | None, guide: np.ndarray | None = None) -> None:
        """Take these atoms, or this guide, out of the series and the probes."""
        self.series.peel(atoms, guide)
        self._left[:] = np.nan

    def refine(self, goal: Goal, most_nodes: int = MOST_POINTS // 8) -> None:
        """Add nodes, half as many again each time, and leave the estimate in ``error``."""
        series, count = self.series, max(len(self.series), _FIRST_NODES)
        if series.frame.count:
            most_nodes = min(most_nodes, (series.frame.count - 1) // 2)

        def affordable(error: float) -> int:
            # A node also costs its share of the FFTs and of the table.
            nodes = goal.allowance(error) / (series.transform.cost + 1e5)
            step = series.spacing * np.arange(len(series) + 1, count + 1)
            if count <= min(nodes, most_nodes) and is_dear(
                series.transform, step, goal.allowance(error)
            ):
                nodes = len(series)
            return min(max(int(nodes), 2 * _FIRST_NODES), most_nodes)

        while True:
            series.extend(min(count, most_nodes))
            count += 1 << (count.bit_length() - 2)
            floor = series.frame.outside + series.transform.noise * (2 + np.log(len(series)))
            self.error = band = self._unseen() + floor
            enough = max(goal.for_series, 2 * floor)
            if band > enough and count <= min(affordable(band), 4 * _FIRST_NODES):
                continue
            ripples = self._ripples(max(enough - band, band / 4), goal)
            self.error = band + ripples.sum()
            if self.error <= enough or count > (nodes := affordable(self.error)):
                return
            lasting = ripples[self.suspects.frequencies > nodes * series.spacing / 2].sum()
            if self.error <= 2 * lasting and not lasting < goal.acceptable < self.error:
                return

    def table(
        self, support: tuple[float, float], rounding: Rounding, target: float
    ) -> tuple[Table, float]:
        """Return the law, and the evidence that the transform is not that of a probability."""
        resolution, noise = max(target, self.error) / 4, self.error / 50
        table, defect = self.series.table(support, rounding, resolution, noise)
        error = min(1.0, max(self.error, defect) + noise)
        table = replace(table, error=table.error + error, tail_error=error, exact=False)
        return table, max(defect - 10 * self.error, self.series.excess)

    def point_mass(self, rounding: Rounding) -> Table | None:
        """Return the law if it is one atom, up to rounding, which no number of nodes would show."""
        series, transform = self.series, self.series.transform
        elsewhere = 1 - float(np.abs(series.coefficients).min())
        if elsewhere > 16 * transform.noise:
            return None
        blur = _POINT_BLUR * transform.scale
        if (np.abs(np.exp(transform(np.array([0.01j, 0.017j]) / blur))) < 1 - 1e-4).any():
            return None
        turn = np.angle(series.coefficients[0]) % (2 * np.pi)
        point = np.array([transform.origin + series.frame.start + turn / series.spacing])
        error = abs(elsewhere) + transform.noise + series.frame.outside
        return Table.of_atoms(point, np.ones(1), rounding.radius(point) + 10 * blur, error)

    def _unseen(self) -> float:
        """Return the error that the last octaves imply, if the transform goes on as in them."""
        top, below = self.series.band(0), self.series.band(1)
        if top < below / 8:
            return _STEEP_FACTOR * top
        # Atoms keep every octave alike, and the top one may be small by chance.
        return _ROUGH_FACTOR * max(top, 0.7 * min(below, 2 * top))

    def _ripples(self, negligible: float, goal: Goal) -> np.ndarray:
        """Return what each suspect beyond the nodes adds to the error, probing the largest."""
        series, frequencies, depths = self.series, self.suspects.frequencies, self.suspects.depths
        beyond = frequencies > len(series) * series.spacing
        if not beyond.any():
            return np.zeros(len(beyond))
        weights = (
            beyond
            * _REVIVAL_FACTOR
            * np.minimum(2 * series.peak_densities(frequencies) / frequencies, 0.5)
        )
        weights *= self.suspects.crowds
        if not self.suspects.bounding:
            # The moves may describe a law with more variance than this one, and so overstate Q.
            depths = depths * min(1.0, series.deviation() / self.suspects.deviation) ** 2
        allowed = max(_FEWEST_PROBES, goal.work / series.transform.cost / 8)
        while True:
            heights = self._heights()
            probed, trust = ~np.isnan(heights), 1.0 if self.suspects.bounding else _FIRST_TRUST
            if (telling := probed & (depths > 1)).any():
                exponents = -np.log(heights[telling].clip(1e-300)) / depths[telling]
                trust = min(exponents.min(), _MOST_TRUST)
            guesses = np.minimum(np.exp(-trust * depths), series.mass)
            ripples = weights * np.where(probed, heights, guesses)
            unknown = np.where(probed, 0.0, ripples)
            if unknown.sum() <= max(negligible, ripples.sum() / 4) or probed.sum() >= allowed:
                return ripples
            chosen = np.argsort(-unknown)[: min(max(2, probed.sum()), np.count_nonzero(unknown))]
            if probed.sum() >= _FEWEST_PROBES and is_dear(
                series.transform, frequencies[chosen], goal.work
            ):
                return ripples
            self._probes[chosen] = np.exp(series.transform(1j * frequencies[chosen]))

    def _heights(self) -> np.ndarray:
        """Return |φ| at the probes, less the known part; NaN where there is no probe."""
        series = self.series
        if series.guide is not None:
            frequencies = self.suspects.frequencies
            guide = series.guide[np.round(frequencies / series.spacing).astype(np.intp)]
            left = np.abs(self._probes * np.exp(-1j * frequencies * series.frame.start) - guide)
            # Two peaks may agree at the top and differ on the flanks, as those at 0 do.
            return left + np.abs(self._probes) * np.abs(series.coefficients).max()
        atoms, origin = self.series.atoms, self.series.transform.origin
        for at in np.flatnonzero(np.isnan(self._left) & ~np.isnan(self._probes)):
            self._left[at] = self._probes[at]
            if atoms is not None:
                phases = self.suspects.frequencies[at] * (atoms.knots - origin)
                self._left[at] -= np.cos(phases) @ atoms.atoms + 1j * (np.sin(phases) @ atoms.atoms)
        return np.abs(self._left)
