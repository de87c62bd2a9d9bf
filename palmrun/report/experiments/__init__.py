"""What each experiment makes of its sweep: figures, tables, and verdicts on the paper's claims.

A claim's test states its threshold in the evidence. The jobs are in `conf/experiment/`.
"""

from collections.abc import Callable

from palmrun.report.content import Content
from palmrun.report.experiments import bao_figures, bao_tables, gur, proximal, xu_yin
from palmrun.report.sweep import Sweep

ANALYSES: dict[str, Callable[[Sweep, Content], None]] = {
    "bao_fig1": bao_figures.figure_1,
    "bao_fig2": bao_figures.figure_2,
    "bao_pictures": bao_figures.figures_3_to_5,
    "bao_table1": bao_tables.table_1,
    "bao_table2": bao_tables.table_2,
    "bao_table3": bao_tables.table_3,
    "bao_table4": bao_tables.table_4,
    "nam_figures": gur.figures,
    "bcd_extrapolation": xu_yin.extrapolation,
    "bcd_synthetic": xu_yin.race,
    "bcd_hyperspectral": xu_yin.race,
    "bcd_swimmer": xu_yin.swimmer,
    "bcd_powell": xu_yin.powell,
    "palm_sparse_nmf": proximal.sparse_nmf,
    "pam_projections": proximal.projections,
    "pam_correlation": proximal.correlation,
    "pam_sensing": proximal.sensing,
}
