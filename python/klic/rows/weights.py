"""Read weights, binomial counts and clusters."""

import numpy as np
import polars as pl

from klic.arrays import Floats, Ints
from klic.errors import DataError, count, listing
from klic.rows.schedule import Places
from klic.rows.subjects import number_subjects
from klic.tables.names import name_of
from klic.tables.values import as_floats, is_text, parse_numbers

COUNTS = "The successes and failures in `cbind()`"


def read_amounts(values: pl.Series, role: str) -> Floats:
    if is_text(values):
        numbers = parse_numbers(values)
    else:
        numbers = None if values.dtype.is_temporal() else as_floats(values)
    if numbers is None:
        raise DataError(
            f"{role} must be numbers, but {name_of(values)!r} has "
            f"{listing(values.drop_nulls().unique().sort(), 3)}. Convert it to numbers."
        )
    return numbers


def check_amounts(name: str, values: Floats, role: str) -> None:
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(
            f"{role} must be finite and not negative, but {name!r} has "
            f"{listing(np.unique(values[bad]), 4)} in {count(int(bad.sum()), 'row')}. Correct "
            "those values, or make them missing."
        )


def number_clusters(clusters: pl.Series, places: Places) -> tuple[Ints, pl.Series]:
    """Each subject's cluster (N,), or -1 if it has none in `places`, and the clusters' labels."""
    found = clusters.gather(places.rows)
    known = found.is_not_null().to_numpy()
    number, labels = number_subjects(found.drop_nulls(), None)
    subject, cluster = places.subject[known], np.full(len(places.ids), -1, dtype=np.int32)
    cluster[subject] = number
    if (moved := cluster[subject] != number).any():
        who = int(subject[moved][0])
        raise DataError(
            f"A subject belongs to one cluster, but {name_of(places.ids)!r} = "
            f"{listing([places.ids[who]])} has {name_of(clusters)!r} = "
            f"{listing(labels.gather(np.unique(number[subject == who])))}. If the ids start again "
            "in each cluster, join the two columns into one id. If subjects move, give each its "
            "first cluster."
        )
    return cluster, labels


def settle_clusters(cluster: Ints, labels: pl.Series) -> tuple[Ints, pl.Series]:
    """Number the clusters that are left from zero."""
    used, cluster = np.unique(cluster, return_inverse=True)
    if len(used) < 2:
        raise DataError(
            f"The rows used have a single cluster ({name_of(labels)!r} is always "
            f"{listing(labels.gather(used))}), but inference rests on the variation between "
            "clusters. Leave `cluster` out."
        )
    return cluster, labels.gather(used)
