"""Describe one of fsdml's own fits as a table's column."""

from __future__ import annotations

import re

import pandas as pd

from fsdml.diagnostics.advice import grave
from fsdml.inference.hypotheses import j_test
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.scores.registry import traits_of
from fsdml.tables.table_column import Column, covariance_name, estimates_table


def column_of(record: Record, table: pd.DataFrame) -> Column:
    about, cov_type = record.about, record.covariance.cov_type
    strength = weakest_first_stage(record)
    independent = record.is_unclustered
    has_controls = any(report.n_terms for report in record.reports.values())
    terms = re.findall(r"C\([^()]*\)|[\w.]+", re.sub(r"\bfe\([^()]*\)", "", about.formula or ""))
    return Column(
        estimates_table(about.names, table.iloc[:, :6]),
        about.outcome if traits_of(record).has_outcome else "",
        record.n_observations,
        "Robust" if independent and not record.covariance.deletes else covariance_name(cov_type),
        {} if independent else {each.name: each.count for each in record.clusters},
        list(about.effects),
        about.learner + (", cross-fit" if about.cross_fit else "") if has_controls else None,
        None if strength is None else strength[1],
        None if record.point.j_statistic is None else j_test(record).pvalue,
        about.weights,
        [
            n.headline
            for n in (*record.notes, *record.covariance.notes, *grave(record))
            if n.is_threat
        ],
        traits_of(record).label,
        terms if about.formula and "." not in terms else None,
    )
