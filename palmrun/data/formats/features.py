"""Selecting the features of one type and genome, from a matrix of features × cells."""

from collections.abc import Sequence

from palmrun.data.matrix import Matrix

GENE_FEATURE_TYPE = "Gene Expression"


def split_key(key: str | int | None) -> list[str]:
    """Return the choices in `dataset.key`, such as a layer and a feature type, joined by `:`."""
    return [] if key is None else str(key).split(":")


def select_features(
    matrix: Matrix,
    choices: Sequence[str],
    types: Sequence[str] = (),
    genomes: Sequence[str] = (),
    *,
    axis: int = 0,
) -> Matrix:
    """Keep the features of the chosen type and genome. Raises ValueError for any other choice.

    The default is the genes of every genome, because antibodies and peaks have other units.
    """
    type_names = list(dict.fromkeys(types))
    genome_names = [name for name in dict.fromkeys(genomes) if name]
    available = [*type_names, *genome_names, "all"]
    for choice in choices:
        if choice not in available:
            raise ValueError(
                f"it has no feature type or genome {choice}. Choose one with dataset.key, from: "
                f"{', '.join(available)}."
            )
    kept_types = [name for name in type_names if name in choices or "all" in choices]
    if not kept_types:
        kept_types = [GENE_FEATURE_TYPE] if GENE_FEATURE_TYPE in type_names else type_names
        if len(kept_types) > 1:
            raise ValueError(
                f"choose a feature type with dataset.key, from: {', '.join(available)}."
            )
    kept_genomes = [name for name in genome_names if name in choices]
    kept = [
        row
        for row in range(len(types))
        if types[row] in kept_types and (not kept_genomes or genomes[row] in kept_genomes)
    ]
    if len(genome_names) > 1 and not kept_genomes:
        matrix = matrix.with_note(f"genomes {', '.join(genome_names)} (dataset.key selects one)")
    if len(kept) == len(types):
        return matrix
    description = " and ".join([*kept_types, *kept_genomes])
    if not kept:
        raise ValueError(f"no feature is both {description}. Change dataset.key.")
    note = f"kept only the features of type {description} (dataset.key=all keeps all)"
    return matrix.select(axis, kept, note)
