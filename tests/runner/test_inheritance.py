"""A built-in algorithm with other values, under a name that the user chooses."""

from pathlib import Path

import pandas as pd
import pytest

MINE = "--config-dir", "mine"
NMF = "problem=nmf", "problem.rank=3", "stop.max_iter=3"
FILES = {
    "palm_tuned": "defaults: [palm, _self_]\nname: palm_tuned\ngamma: 1.5\n",
    "grandchild": "defaults: [palm_tuned, _self_]\nname: grandchild\nlipschitz: frobenius\n",
    "rooted": "defaults: [/algo/apg@_here_, _self_]\nname: rooted\n",
    "restated": "defaults: [apg, _self_]\nname: restated\ngamma: 1.1\n",
    "based": "base: hals\nsweeps: 1\n",
    "nameless": "defaults: [palm, _self_]\ngamma: 3.0\n",
}


@pytest.fixture(autouse=True)
def variant_configs(workspace):
    Path("mine/algo").mkdir(parents=True)
    for name, text in FILES.items():
        Path(f"mine/algo/{name}.yaml").write_text(text)


@pytest.mark.parametrize(
    ("name", "same"),
    [
        ("palm_tuned", "algo=palm algo.gamma=1.5"),
        ("grandchild", "algo=palm algo.gamma=1.5 algo.lipschitz=frobenius"),
        ("rooted", "algo=apg"),  # with the gamma that is tuned for this problem
        ("restated", "algo=apg algo.gamma=1.1"),
        ("based", "algo=hals algo.sweeps=1"),
    ],
)
def test_a_variant_runs_its_base_under_its_own_name(palmrun_cli, name, same):
    variant = palmrun_cli(*MINE, *NMF, f"algo={name}").record
    built_in = palmrun_cli(*NMF, *same.split()).record
    assert (variant["algo"], variant["objective"]) == (name, built_in["objective"])
    own = {"name": name, "base": built_in["algo"]}
    assert variant["config"]["algo"] == built_in["config"]["algo"] | own


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("algo=palm_tuned algo.gama=2", "Did you mean 'algo.gamma'"),
        ("algo=based algo.base=palmm", "Did you mean 'palm'"),
        ("algo=based algo.name=palm", "built-in"),
        ("algo=palm algo.name=ipalmm", "Did you mean 'ipalm'"),
    ],
)
def test_a_bad_variant_is_refused(palmrun_cli, keys, message):
    call = palmrun_cli(*MINE, *NMF, *keys.split())
    assert (call.code, message in call.err) == (2, True), call.err


@pytest.mark.slow
def test_a_variant_has_its_own_row_beside_its_base(palmrun_cli):
    assert palmrun_cli(*MINE, "-m", *NMF, "algo=palm,palm_tuned,nameless", "seed=0,1").code == 0
    table = pd.read_csv("out/tables/medians.csv")
    assert list(table["algo"]) == ["palm", "palm_tuned", "nameless"]
    assert (table["objective"].nunique(), list(table["seeds"])) == (3, [2, 2, 2])
