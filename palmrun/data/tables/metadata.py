"""The columns of a table that describe its rows, and the rows that count what was not measured."""

import re
from collections.abc import Collection, Sequence

from palmrun.data.labels import are_distinct, listed
from palmrun.data.tables.layout import Layout, are_evenly_spaced, are_ordered, counts_from, is_axis

# These are matched against a name in lower case, with all but its letters and digits removed.
INDEX = re.compile(r"id|index|idx|no|nr|row|unnamed0|date|year|jahr|année|año|")
IDENTIFIER = re.compile(
    r"id|entrez\w*|(gene|probe|probeset|sample|patient|subject|protein|transcript|tax|otu|ncbi"
    r"|ncbigene|feature|peak|user|item|movie|product|cell|spot|doc|document|word|term|row)id"
)
DESCRIPTION = re.compile(
    r"description|chr|chrom|chromosome|seqnames|strand|timestamp|label|class|target|cluster|batch"
    r"|(gene|transcript|effective|eff|exon|tx|chrom)(length|len|start|end)(bp)?"
    r"|pval(ue)?|padj|adjpval|qval(ue)?|fdr|logfc|log2fc|log2foldchange|basemean"
)
GENOMIC = re.compile(r"chr|chrom|chromosome|seqnames|strand|\w*(gene|transcript|ensembl)(id|name)?")
LOCATION = re.compile(r"start|end|stop|length|len|width|pos|position|gc|gccontent")
COORDINATES = (
    {"lat", "lon", "lng", "long", "latitude", "longitude", "easting", "northing", "elevation"},
    {"x", "y", "z", "xum", "yum", "xµm", "yµm", "xpos", "ypos"},
    {"row", "col", "column"},
    {"start", "end", "stop", "length"},
)
AXIS = re.compile(
    r"(wavelength|wavenumber|wellenl|lambda|λ|raman|freq|time|zeit|energy|shift|emission"
    r"|excitation|retention)\w*|wl|wave|nm|µm|um|cm1|hz|mz|mass|ppm|ev|kev|2theta|rt|band|channel"
)
# What HTSeq, STAR and HUMAnN write among the genes, for the reads that they could not assign.
TALLY = re.compile(
    r"(__|N_)?(no_?feature|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|(__|N_)(ambiguous|unmapped|multimapping)|(?-i:UNMAPPED|UNINTEGRATED|UNGROUPED)",
    re.IGNORECASE,
)
WIDE = 4  # measurements in a row, from which a few other columns stand out


def bare(name: str) -> str:
    """Return a name as the patterns expect it."""
    return re.sub(r"[\W_]+", "", name.lower())


def is_identifier(name: str) -> bool:
    """Whether a column's name says that it identifies something, as in GeneID and plot_id."""
    return bool(IDENTIFIER.fullmatch(bare(name)) or re.search(r"[ _.](?i:id)$|[a-z]I[dD]$", name))


def has_index(layout: Layout) -> bool:
    """Whether a first column of numbers only numbers the rows."""
    if layout.names is None or len(layout.names) < 2:
        return False
    name, cells = layout.names[0], layout.first_cells(0)
    if name == "":
        return True
    if not all(map(str.isdecimal, cells)) or not are_distinct(cells):
        return False
    is_large = len(cells) > 4 and len(layout.names) > 2
    counts_up = is_large and any(counts_from(start, cells) for start in (0, 1))
    return counts_up or bool(INDEX.fullmatch(bare(name))) or is_identifier(name)


def has_axis(layout: Layout) -> bool:
    """Whether the first column holds the positions of the rows, such as their wavelengths.

    Raises ValueError if it seems to, in a table with no header that could confirm it.
    """
    cells, names = layout.first_cells(0), layout.names
    if layout.width < 3 or not are_ordered(cells):
        return False
    if names and (AXIS.fullmatch(bare(names[0])) or is_axis(names[1:])):
        return True
    if len(cells) < 10 or not is_axis(cells):
        return False
    is_like = are_evenly_spaced if are_evenly_spaced(cells) else are_ordered
    others = [is_like(layout.first_cells(j)) for j in range(1, min(layout.width, 21))]
    stands_out = 2 * sum(others) < len(others)
    if stands_out and not names:
        raise ValueError(
            f"its first column runs steadily from {cells[0]} to {cells[-1]}, like an axis. Give "
            "dataset.labels=true if it is one, or dataset.labels=false if it is data."
        )
    return stands_out


def describing(names: Sequence[str], known: Collection[int], *, may_ask: bool) -> list[int]:
    """Return the columns at either side of the measurements whose names show that they are none.

    `known` holds those of text or numbering. Elsewhere a name counts for nothing, since "length"
    and "class" are also words of a vocabulary. With `may_ask`, raises ValueError for columns of
    numbers that stand among those of text.
    """
    plain = [*map(bare, names)]
    numeric = [j for j in range(len(names)) if j not in known]
    side = {*plain[:8], *plain[-4:]}
    is_genomic = any(map(GENOMIC.fullmatch, plain[:4]))
    groups = [group for group in COORDINATES if len(group & side) > 1]
    located = {name for group in groups for name in group if len(numeric) > WIDE + 2}

    def describes(j: int) -> bool:
        name = plain[j]
        if j in known or name in located or (is_genomic and LOCATION.fullmatch(name)):
            return True
        return is_identifier(names[j]) or bool(DESCRIPTION.fullmatch(name))

    def is_before_measurements(text: int) -> bool:
        before = sum(j < text for j in numeric)
        return len(numeric) - before >= max(WIDE, 2 * before)

    first = max(filter(is_before_measurements, known), default=-1) + 1
    if may_ask and (unclear := [names[j] for j in range(first) if not describes(j)]):
        raise ValueError(
            f"the numbers in {listed(unclear)} stand among its columns of text, apart from the "
            "rest. Give dataset.drop=[NAME,…] if they are no measurements, or dataset.drop=[] if "
            "they are."
        )
    measured = [j for j in range(first, len(names)) if not describes(j)]
    if len(measured) < 2:
        return []
    return [j for j in numeric if not measured[0] <= j <= measured[-1] and describes(j)]
