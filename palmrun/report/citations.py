"""What to cite for a sweep. The values in these tables are keys of references.bib."""

from collections.abc import Iterator

from palmrun.data.datasets.catalog import BUNDLED_IMAGES
from palmrun.report.bibliography import Work, load_credits, load_works
from palmrun.report.sweep import Job, Sweep

OMP = "pati1993", "rubinstein2008"
PATCH_GROUPING = "lebrun2013", "herbreteau2022"
TOTAL_VARIATION = "golub1979", "rudin1992", "almeida2013"  # GCV (the first) chooses its start
YALEB = "georghiades2001", "lee2005"

SOURCES = {
    "bao": ("bao2016",),
    "bcd": ("slides", "xu2013"),
    "nam": ("gur2021",),
    "palm": ("bolte2014",),
    "pam": ("attouch2010",),
}
"""The source of each experiment, by the first word of its name."""

BY_SETTING: dict[str, dict[object, tuple[str, ...]]] = {
    "problem": {
        "denoise": ("bao2016", "elad2006", *OMP),
        "rstls": ("gur2021", "beck2016"),
        "nmf": ("lee1999",),
        "sparse_nmf": ("bolte2014",),
        "ntf": ("shashua2005",),
        "onmf": ("hien2022",),
        "rpca": ("candes2011",),
        "dictionary": ("bao2016", *OMP),
        "classify": ("bao2016", "aharon2006", *OMP),
        "completion": ("recht2010",),
        "recovery": ("recht2010",),
        "bss": ("slides",),
        "feasibility": ("attouch2010", "vonneumann1950"),
        "correlation": ("attouch2010",),
        "sensing": ("attouch2010", "candes2008"),
        "powell": ("powell1973",),
    },
    "algo": {
        "alg2": ("bao2016",),
        "alg3": ("bao2016",),
        "hybrid": ("bao2016",),
        "palm": ("bolte2014",),
        "ipalm": ("pock2016",),
        "ipalm_plain": ("pock2016",),
        "ibpg": ("hien2020",),
        "titan": ("hien2023",),
        "bmme": ("hien2022",),
        "mue": ("hien2024",),
        "ao_admm": ("huang2016",),
        "spring": ("driggs2021",),
        "spring_saga": ("driggs2021",),
        "apg": ("xu2013", "beck2009"),
        "nam_ag": ("gur2021", "nesterov1983", "beck2009"),
        "pam": ("attouch2010",),
        "bcd": ("xu2013",),
        "ksvd": ("aharon2006", "rubinstein2008"),
        "dct": ("elad2006",),
        "hals": ("cichocki2009", "gillis2012", "ang2019"),
        "bpp": ("kim2008",),
        "active_set": ("lawson1974",),
        "adm": ("zhang2010adm",),
        "als": (),
        "mu": ("lee2001",),
        "spa": ("beck2016",),
        "reweighted": ("candes2008",),
        "l1": (),
        "sklearn": ("pedregosa2011",),
    },
    "dataset": {
        **dict.fromkeys(BUNDLED_IMAGES, ("vanderwalt2014",)),
        "lfw": ("huang2012", "vanderwalt2014"),
        "orl": ("samaria1994",),
        "swimmer": ("donoho2003",),
        "yaleb": YALEB,
        "yaleb_random": YALEB,
        "ar": ("martinez1998", "jiang2013"),
        "caltech101": ("feifei2004", "jiang2013"),
        "scene15": ("lazebnik2006", "jiang2013"),
    },
    "problem.case": {"b": ("zhang2010dksvd",), "c": ("jiang2013",)},
    "problem.grouping": {True: (*PATCH_GROUPING, "herbreteau2024")},
    "problem.init": {"nndsvd": ("boutsidis2008",), "ksvd": ("aharon2006",)},
    "problem.loss": {"is": ("fevotte2009",)},
    "problem.noise": {
        "auto": ("ponomarenko2007",),
        "coloured": ("ponomarenko2007",),
        "poisson": ("ponomarenko2007", "makitalo2011"),
    },
    "problem.penalty": {"mcp": ("zhang2010mcp",), "lhalf": ("xu2012",)},
    "problem.prior": {
        "gradient": ("golub1979",),
        "tv": TOTAL_VARIATION,
        "patches": (*TOTAL_VARIATION, "venkatakrishnan2013", *PATCH_GROUPING),
    },
    "problem.psf": {"estimate": ("cho2009", "xu2010", "xu2013l0", "pan2014", "goldstein2012")},
}

BY_DIVERGENCE_ALGORITHM = {"hals": "hsieh2011", "mu": "fevotte2011"}
"""The extra work to cite for an algorithm when the loss is a KL or IS divergence."""


def find_cited_works(sweep: Sweep) -> list[Work]:
    """Return an experiment's source, and the works behind the finished jobs."""
    source = str((sweep.experiment or {}).get("name")).partition("_")[0]
    keys = {*SOURCES.get(source, ()), *(key for job in sweep.done for key in _citation_keys(job))}
    return [work for key, work in load_works().items() if key in keys]


def find_data_credits(sweep: Sweep) -> dict[str, str]:
    """Return the credit for each named data set that a finished job used."""
    names = [job.setting("dataset") for job in sweep.done]
    return {name: credit for name, credit in load_credits().items() if name in names}


def _citation_keys(job: Job) -> Iterator[str]:
    # The record holds the resolved values, where the job's config may say null or "auto".
    resolved = Job(job.name, job.folder, job.record["config"] if job.record else {}, [], None)
    is_user_problem = resolved.setting("problem.build") is not None
    for key, table in BY_SETTING.items():
        if key == "algo" or (is_user_problem and key.startswith("problem")):
            continue
        yield from table.get(resolved.setting(key), ())
    if resolved.setting("algo.build") is not None:
        return
    algo = resolved.setting("algo.base") or resolved.setting("algo")
    yield from BY_SETTING["algo"].get(algo, ())
    if resolved.setting("problem.loss") in ("kl", "is") and algo in BY_DIVERGENCE_ALGORITHM:
        yield BY_DIVERGENCE_ALGORITHM[algo]
