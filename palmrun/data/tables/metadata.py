"""Recognising metadata: index, axis and annotation columns, and rows of unassigned reads."""

import re
from collections.abc import Collection, Sequence

from palmrun.data.labels import are_distinct, format_names
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.patterns import are_evenly_spaced, are_monotonic, counts_from, is_axis

# These are matched against a name in lower case, with all but its letters and digits removed.
INDEX_NAME = re.compile(r"id|index|idx|no|nr|row|unnamed0|date|year|jahr|année|año|")
IDENTIFIER_NAME = re.compile(
    r"id|entrez\w*|(gene|probe|probeset|sample|patient|subject|protein|transcript|tax|otu|ncbi"
    r"|ncbigene|feature|peak|user|item|movie|product|cell|spot|doc|document|word|term|row)id"
)
ANNOTATION_NAME = re.compile(
    r"description|chr|chrom|chromosome|seqnames|strand|timestamp|label|class|target|cluster|batch"
    r"|(gene|transcript|effective|eff|exon|tx|chrom)(length|len|start|end)(bp)?"
    r"|pval(ue)?|padj|adjpval|qval(ue)?|fdr|logfc|log2fc|log2foldchange|basemean"
)
GENOMIC_NAME = re.compile(
    r"chr|chrom|chromosome|seqnames|strand|\w*(gene|transcript|ensembl)(id|name)?"
)
LOCATION_NAME = re.compile(r"start|end|stop|length|len|width|pos|position|gc|gccontent")
COORDINATE_NAMES = (
    {"lat", "lon", "lng", "long", "latitude", "longitude", "easting", "northing", "elevation"},
    {"x", "y", "z", "xum", "yum", "xµm", "yµm", "xpos", "ypos"},
    {"row", "col", "column"},
    {"start", "end", "stop", "length"},
)
AXIS_NAME = re.compile(
    r"(wavelength|wavenumber|wellenl|lambda|λ|raman|freq|time|zeit|energy|shift|emission"
    r"|excitation|retention)\w*|wl|wave|nm|µm|um|cm1|hz|mz|mass|ppm|ev|kev|2theta|rt|band|channel"
)
# What HTSeq, STAR and HUMAnN write among the genes, for the reads that they could not assign.
UNASSIGNED_READS = re.compile(
    r"(__|N_)?(no_?feature|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|(__|N_)(ambiguous|unmapped|multimapping)|(?-i:UNMAPPED|UNINTEGRATED|UNGROUPED)",
    re.IGNORECASE,
)
MIN_MEASUREMENTS = 4  # adjacent numeric columns, beside which a few others stand out as metadata


def normalise_name(name: str) -> str:
    """Return a name in lower case with only its letters and digits, as the patterns expect."""
    return re.sub(r"[\W_]+", "", name.lower())


def is_identifier(name: str) -> bool:
    """Whether a column's name says that it identifies something, as in GeneID and plot_id."""
    return bool(
        IDENTIFIER_NAME.fullmatch(normalise_name(name))
        or re.search(r"[ _.](?i:id)$|[a-z]I[dD]$", name)
    )


def has_index(layout: Layout) -> bool:
    """Whether a first column of numbers is a row index or an identifier."""
    if layout.names is None or len(layout.names) < 2:
        return False
    name = layout.names[0]
    cells = layout.leading_cells(0)
    if name == "":
        return True
    if not all(map(str.isdecimal, cells)) or not are_distinct(cells):
        return False
    is_large = len(cells) > 4 and len(layout.names) > 2
    counts_up = is_large and any(counts_from(start, cells) for start in (0, 1))
    return counts_up or bool(INDEX_NAME.fullmatch(normalise_name(name))) or is_identifier(name)


def has_axis(layout: Layout) -> bool:
    """Whether the first column holds the coordinates of the rows, such as their wavelengths.

    Raises ValueError if it seems to, in a table with no header that could confirm it.
    """
    cells = layout.leading_cells(0)
    names = layout.names
    if layout.width < 3 or not are_monotonic(cells):
        return False
    if names and (AXIS_NAME.fullmatch(normalise_name(names[0])) or is_axis(names[1:])):
        return True
    if len(cells) < 10 or not is_axis(cells):
        return False
    is_similar = are_evenly_spaced if are_evenly_spaced(cells) else are_monotonic
    others = [is_similar(layout.leading_cells(j)) for j in range(1, min(layout.width, 21))]
    stands_out = 2 * sum(others) < len(others)
    if stands_out and not names:
        raise ValueError(
            f"its first column runs steadily from {cells[0]} to {cells[-1]}, like an axis. Give "
            "dataset.labels=true if it is one, or dataset.labels=false if it is data."
        )
    return stands_out


def find_metadata_columns(
    names: Sequence[str], label_columns: Collection[int], *, reject_ambiguous: bool
) -> list[int]:
    """Return the numeric columns on either side of the measurements that are named like metadata.

    A name among the measurements is ignored, since "length" and "class" are also words of a
    vocabulary. `label_columns` are those already known not to be measurements. With
    `reject_ambiguous`, raises ValueError for other numeric columns that lie among them.
    """
    normalised = [normalise_name(name) for name in names]
    numeric = [j for j in range(len(names)) if j not in label_columns]
    is_genomic = any(map(GENOMIC_NAME.fullmatch, normalised[:4]))
    outer_names = {*normalised[:8], *normalised[-4:]}
    coordinate_names: set[str] = set()
    if len(numeric) > MIN_MEASUREMENTS + 2:
        for group in COORDINATE_NAMES:
            if len(group & outer_names) > 1:
                coordinate_names |= group

    def is_metadata(j: int) -> bool:
        name = normalised[j]
        if j in label_columns or name in coordinate_names:
            return True
        if is_genomic and LOCATION_NAME.fullmatch(name):
            return True
        return is_identifier(names[j]) or bool(ANNOTATION_NAME.fullmatch(name))

    def precedes_measurements(column: int) -> bool:
        before = sum(j < column for j in numeric)
        return len(numeric) - before >= max(MIN_MEASUREMENTS, 2 * before)

    start = max(filter(precedes_measurements, label_columns), default=-1) + 1
    ambiguous = [names[j] for j in range(start) if not is_metadata(j)]
    if reject_ambiguous and ambiguous:
        raise ValueError(
            f"the numeric column(s) {format_names(ambiguous)} lie among its text columns, "
            "apart from the "
            "other numbers. Give dataset.drop=[NAME,…] if they are metadata, or dataset.drop=[] if "
            "they are measurements."
        )
    measurements = [j for j in range(start, len(names)) if not is_metadata(j)]
    if len(measurements) < 2:
        return []
    return [j for j in numeric if not measurements[0] <= j <= measurements[-1] and is_metadata(j)]
