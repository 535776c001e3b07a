"""Go forward through many terms by score tests, to find the few that are worth an exact search."""

import numpy as np

from klic.arrays import Bools, Floats
from klic.errors import KlicError, listing
from klic.gmm.pilot import by_subject
from klic.gmm.score_tests import Fitted, ScoreTests, global_p, joint_scores, score_tests, statistics
from klic.limits import MAX_COLUMNS
from klic.model.criteria import extension
from klic.model.estimator import Estimator
from klic.panel.panel import check_estimable
from klic.selection.candidates import OfferedTerms, needs_of

# The terms that pass after the last one that paid its penalty. More would do harm: lucky null terms
# prop each other up in the search.
SPARE = 2
# How far past that last one the screen looks for another.
_AHEAD = 3
# KLIC needs this many units for each column that passes.
_UNITS_PER_COLUMN = 3
# AIC's penalty lets about a sixth of all null terms pay, so it is held to these many.
_MOST_FOR_AIC, _UNITS_FOR_AIC = 20, 10
_NAMED = 3
# A robust statistic cannot exceed the units that inform it, so a large effect in a few units, or in
# a factor of many levels, never pays. It passes if its pooled statistic is this many penalties.
_LOUD = 3


class Screen:
    def __init__(self, offer: OfferedTerms, estimator: Estimator, criterion: str) -> None:
        panel = offer.panel
        self.offer, self.estimator, self.aic = offer, estimator, criterion == "aic"
        self.starts = np.array([term.columns[0] for term in panel.terms]) - panel.n_intercepts
        self.widths = np.array([len(term.columns) for term in panel.terms])
        self.needs = {t: list(n) for t, n in enumerate(needs_of(panel.terms, panel.intercept)) if n}
        self.x = panel.standardised()[panel.n_intercepts :]
        share = panel.n_units // (_UNITS_FOR_AIC if self.aic else _UNITS_PER_COLUMN)
        most = self.widths[offer.kept].sum() + max(share, SPARE + 1)
        self.room = min(most, MAX_COLUMNS - panel.n_intercepts)
        self.unfit: dict[int, str] = {}  # terms that paid, but could not join; and why not
        self.full = False  # whether a term that paid found no room
        self._paid = offer.kept  # where the last pass forward ended
        self._last: tuple[bytes, ScoreTests] | None = None

    def passed(self) -> Bools:
        """The terms that pass, the kept ones among them."""
        model = self.forward(self.offer.kept)
        together = self._only_together(model[0])
        return (self.forward(model[0] | together) if together.any() else model)[1]

    def again(self, winner: Bools, passed: Bools) -> Bools:
        """`passed`, with the terms that come next after the winner.

        The search is the keener judge, so a spare term that it took may be followed by another.
        """
        wider = passed if (winner == self._paid).all() else passed | self.forward(winner)[1]
        return wider if self._fits(wider) else passed

    def forward(self, start: Bools) -> tuple[Bools, Bools]:
        """The model at the last term that paid, and with the spare ones after it."""
        path, paid, barred = [start], 0, np.zeros(len(start), dtype=bool)
        most = max(self.offer.max_terms + SPARE, int(start.sum()))
        most = min(most, _MOST_FOR_AIC + int(self.offer.kept.sum())) if self.aic else most
        while len(path) <= paid + _AHEAD and path[-1].sum() < most:
            model = path[-1]
            gain = self._gains(model, self._evidence(model))
            for term in np.argsort(-gain, kind="stable").tolist():
                if barred[term] or not np.isfinite(gain[term]):
                    continue
                grown = model.copy()
                grown[[term, *self.needs.get(term, ())]] = barred[term] = True
                if not self._fits(grown) and model.any():
                    self.full |= bool(gain[term] > 0) and not self.aic
                    continue
                try:
                    self._look(grown)
                except KlicError as error:
                    if gain[term] > 0:
                        self.unfit[term] = error.cause
                    continue
                path.append(grown)
                paid = len(path) - 1 if gain[term] > 0 else paid
                break
            else:
                break
        self._paid = path[paid]
        return path[paid], path[min(paid + SPARE, len(path) - 1)]

    def left_out_p(self, winner: Bools) -> float:
        """A test of all the terms that the winner lacks, together."""
        return global_p(self._look(winner).scores)

    def warnings(self, winner: Bools) -> list[str]:
        terms, found = self.offer.panel.terms, []
        for term, cause in list(self.unfit.items())[:_NAMED]:
            found.append(
                f"The screen found {terms[term].label!r} strongly related to the response, but "
                f"left it out because it could not be fitted. {cause}"
            )
        spanned = np.logical_and.reduceat(self._look(winner).spanned, self.starts)
        if twins := [terms[term].label for term in np.flatnonzero(spanned & ~winner)]:
            found.append(
                f"The winner's columns determine {listing(twins)}, so the data cannot say which of "
                "them acts. Remove the duplicates from the formula."
            )
        loud = self._gains(winner, self._look(winner).pooled / _LOUD) > 0
        loud[[*self.unfit]] = False
        if loud.any() and winner.sum() < self.offer.max_terms:
            found.append(
                f"The winner lacks {listing(terms[t].label for t in np.flatnonzero(loud))}, which "
                "would explain much of what it leaves. Too few independent units bear on that to "
                "outweigh the penalty, and other terms may have stood in. Put it in `keep`."
            )
        elif self.full:
            found.append(
                f"More terms matter than {self.offer.panel.n_units:,} independent units can weigh, "
                "so the screen stopped early and the winner lacks some. Combine related terms, or "
                "merge factor levels."
            )
        return found

    def _fits(self, model: Bools) -> bool:
        return bool(self.widths[model].sum() <= self.room)

    def _gains(self, model: Bools, statistic: Floats) -> Floats:
        """Each term's statistic, less what it and the terms that it needs add to the penalty."""
        n_terms, n_columns = np.ones(len(model), dtype=np.int64), self.widths.copy()
        for term, needs in self.needs.items():
            lacking = [need for need in needs if not model[need]]
            n_terms[term] += len(lacking)
            n_columns[term] += self.widths[lacking].sum()
        kept = int(self.offer.kept.sum())
        n, p, k = self.offer.panel.n_units, len(model) - kept, int(model.sum()) - kept
        cost = n_columns * np.log(n) + extension(n, p, k + n_terms) - extension(n, p, k)
        cost = 2.0 * n_columns if self.aic else cost
        beyond = n_terms + kept > self.offer.max_terms
        return np.where(model | beyond | (statistic <= 0), -np.inf, statistic - cost)

    def _only_together(self, model: Bools) -> Bools:
        """Terms that pay beside all the others, as the two parts of a difference do."""
        panel, look = self.offer.panel, self._look(model)
        found, others = np.zeros(len(model), dtype=bool), ~np.repeat(model, self.widths)
        if not others.any() or len(self.x) > min(MAX_COLUMNS, panel.n_rows // 3):
            return found
        scores = np.zeros_like(look.scores)
        scores[others] = joint_scores(self.x[others], self._fit(model))
        gains = self._gains(model, statistics(scores, self.starts))
        for term in np.flatnonzero(gains > 0).tolist():
            found[[term, *self.needs.get(term, ())]] = True
        try:
            self._look(model | found)
        except KlicError:
            return found & False
        return found & self._fits(model | found)

    def _evidence(self, model: Bools) -> Floats:
        """A real effect inflates its own robust variance. The pooled statistic makes up for it."""
        tests = self._look(model)
        between = np.sqrt(tests.robust * tests.pooled)
        return np.fmax(np.fmax(tests.robust, between), tests.pooled / _LOUD)

    def _look(self, model: Bools) -> ScoreTests:
        if self._last is None or self._last[0] != model.tobytes():
            self._last = model.tobytes(), score_tests(self.x, self.starts, self._fit(model))
        return self._last[1]

    def _fit(self, model: Bools) -> Fitted:
        whole = self.offer.panel
        # With no intercept and no term yet, any one term carries the rows, with no coefficient.
        empty = not (whole.n_intercepts or model.any())
        panel = whole.only(np.arange(len(model)) == 0 if empty else model)
        check_estimable(panel, self.estimator.options.family_name)
        pooled = self.estimator.pool(panel)
        first = len(panel.names) if empty else max(panel.n_intercepts - 1, 0)
        data, beta = pooled.data, pooled.glm * (not empty)
        x, s, w = by_subject(data, beta, lambda at: (at.block.x[first:], *at.score_and_weight()))
        return Fitted(x, s, w * panel.seen, pooled.sampling.by_unit)
