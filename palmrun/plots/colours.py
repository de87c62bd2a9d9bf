"""The colour of each built-in algorithm in figures."""

# Algorithms that can run on the same problem differ in colour. The colours are from
# colour-blind-safe palettes, but so many need their dashes and markers as well.
ALGORITHM_COLOURS = {
    "alg2": "#0072B2",
    "alg3": "#CC79A7",
    "palm": "#009E73",
    "ipalm": "#AA4499",
    "apg": "#332288",
    "nam_ag": "#56B4E9",
    "hybrid": "#DDCC77",
    "pam": "#E69F00",
    "bcd": "#661100",
    "ksvd": "#D55E00",
    "dct": "#000000",
    "hals": "#000000",
    "bpp": "#D55E00",
    "active_set": "#CC79A7",
    "adm": "#0072B2",
    "als": "#999933",
    "mu": "#882255",
    "spa": "#D55E00",
    "reweighted": "#0072B2",
    "l1": "#D55E00",
    "sklearn": "#44AA99",
    "ipalm_plain": "#EE99AA",
    "ibpg": "#EE7733",
    "titan": "#004488",
    "bmme": "#997700",
    "mue": "#EE3377",
    "ao_admm": "#555555",
    "spring": "#88CCAA",
    "spring_saga": "#AAAAAA",
}

# For users' methods, so no built-in algorithm may have one of these.
FALLBACK_COLOURS = ("#CC3311", "#777777", "#117733")
