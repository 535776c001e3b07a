"""The default answers on every textbook panel, in both languages, with GEE's estimates."""

import re
from pathlib import Path

import numpy as np
import polars as pl

import klic
import validate

STUDY = Path(__file__).parents[1] / "python/studies/panels.R"
# After the study, write each panel with its model's columns, for Python to fit.
EXPORT = """
for (p in panels) {
  frame <- model.frame(p$formula, p$data)
  rows <- p$data[rownames(frame), ]
  fit <- suppressWarnings(klic_fit(p$formula, rows, p$id, p$time, family = p$family))
  x <- model.matrix(p$formula, frame)[, -1, drop = FALSE]
  colnames(x) <- paste0("x", seq_len(ncol(x)))
  y <- cbind(model.response(frame)) + 0
  out <- data.frame(id = rows[[p$id]], time = rows[[p$time]], y = y[, 1], rest = y[, ncol(y)],
                    o = c(model.offset(frame), numeric(nrow(x)))[seq_len(nrow(x))], x,
                    fitted = fitted(fit), family = fit$family, pair = ncol(y) > 1)
  write.csv(out, file.path(folder, paste0(p$name, ".csv")), row.names = FALSE)
}
"""


def test_every_panel_in_both_languages(rscript, tmp_path):
    script = tmp_path / "export.R"
    script.write_text(f'source("{STUDY.as_posix()}"); folder <- "{tmp_path.as_posix()}"{EXPORT}')
    size, gap = re.search(r"(\d+) panels answered.* is (\S+)", validate.rscript(script)).groups()
    assert float(gap) < 1e-5
    files = sorted(tmp_path.glob("*.csv"))
    assert len(files) == int(size) == 26
    for file in files:
        data = pl.read_csv(file, infer_schema_length=None)
        terms = " + ".join(name for name in data.columns if name.startswith("x"))
        formula = f"{'cbind(y, rest)' if data['pair'][0] else 'y'} ~ {terms}"
        given = {"family": data["family"][0], "offset": "o"}
        fit = klic.klic_fit(formula, data, "id", "time", **given)
        np.testing.assert_allclose(fit.fitted, data["fitted"], rtol=1e-6, atol=1e-9)
        chosen = klic.klic_select(
            formula, data, "id", "time", types="auto", top=1, progress=False, **given
        )
        assert chosen.best.table["std_error"].is_finite().all(), file.stem
