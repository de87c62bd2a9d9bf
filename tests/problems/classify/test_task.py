"""Training, testing and labelling with `problem=classify`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image
from sklearn.datasets import load_wine
from sklearn.linear_model import orthogonal_mp

import palmrun
from palmrun.data.datasets import generators
from palmrun.data.samples import read_samples
from palmrun.warning_codes import Code

VALUES, NUMBERS = generators.subspace_classes(np.random.default_rng(0), 64, 200)
NAMES = np.array([f"kind {number}" for number in NUMBERS])
CLASSIFY = "problem=classify"


@pytest.mark.parametrize(
    ("case", "algo"),
    [*((c, a) for c in "bc" for a in ("ksvd", "alg2", "palm")), ("d", "alg3"), ("d", "palm")],
)
def test_training_lowers_the_objective_and_moves_the_atoms(palmrun_cli, case, algo):
    record = palmrun_cli(CLASSIFY, f"problem.case={case}", f"algo={algo}").record
    metrics = record["metrics"]
    assert record["objective"] < 0.9 * metrics["objective_start"]
    assert metrics["atoms_moved"] > 0.05
    assert min(metrics["accuracy"], metrics["accuracy_start"]) > 75  # chance is 10
    confusion = pd.read_csv("out/confusion.csv", index_col=0)
    assert list(confusion.sum(axis=1)) == [30] * 10
    assert list(confusion.index) == list(range(1, 11))
    assert 100 * np.trace(confusion) / 300 == pytest.approx(metrics["accuracy"])


def test_mu_makes_the_atoms_less_coherent(palmrun_cli):
    free, penalised = (
        palmrun_cli(CLASSIFY, "algo=alg3", f"problem.mu={mu}").record for mu in (0, 0.01)
    )
    assert penalised["metrics"]["incoherence"] < free["metrics"]["incoherence"]
    assert penalised["convergence"]["monotone"]


def test_nothing_is_learned_from_the_test_samples(palmrun_cli):
    np.savez("a.npz", features=VALUES, labels=NUMBERS)
    palmrun_cli(CLASSIFY, "dataset.path=a.npz", "problem.projection=30")
    D, tested = np.load("out/solution.npz")["D"], pd.read_csv("out/predictions.csv")["sample"] - 1
    palmrun_cli(CLASSIFY, "dataset.path=a.npz", "problem.validation=0.3")
    assert not {*tested} & {*(pd.read_csv("out/predictions.csv")["sample"] - 1)}
    corrupted = VALUES.copy()
    corrupted[tested] = 1
    np.savez("b.npz", features=corrupted, labels=NUMBERS)
    palmrun_cli(CLASSIFY, "dataset.path=b.npz", "problem.projection=30")
    np.testing.assert_array_equal(np.load("out/solution.npz")["D"], D)


def test_a_saved_model_labels_new_samples(palmrun_cli):
    pd.DataFrame(VALUES[:150]).add_prefix("f").assign(kind=NAMES[:150]).to_csv("train.csv")
    keys = "problem.projection=40", "problem.holdout=0"
    assert (
        "accuracy" not in palmrun_cli(CLASSIFY, "dataset.path=train.csv", *keys).record["metrics"]
    )
    model = dict(np.load(Path("out/solution.npz").rename("model.npz")))
    np.savetxt("new.csv", VALUES[150:], delimiter=",")
    call = palmrun_cli(
        CLASSIFY, "dataset.path=new.csv", "problem.init=model.npz", "problem.learn=false"
    )
    predicted = pd.read_csv("out/predictions.csv")["predicted"]
    codes = orthogonal_mp(model["D"], model["projection"] @ VALUES[150:].T, n_nonzero_coefs=5)
    assert list(predicted) == list(model["classes"][np.argmax(model["W"] @ codes, axis=0)])
    assert np.mean(predicted == NAMES[150:]) > 0.9
    assert "Labelled 50 samples" in call.out
    np.savetxt("short.csv", VALUES[:3, :5], delimiter=",")
    call = palmrun_cli(
        CLASSIFY, "dataset.path=short.csv", "problem.init=model.npz", "problem.learn=false"
    )
    assert call.code == 2
    assert "samples of 64 values" in call.err


def test_trials_average_over_splits(palmrun_cli):
    one, three = (palmrun_cli(CLASSIFY, f"problem.trials={n}").record["metrics"] for n in (1, 3))
    assert three["trials"] == 3
    assert 0 < abs(three["accuracy"] - one["accuracy"]) < 6


FRAME = pd.DataFrame(VALUES).add_prefix("f")
SAVERS = {
    "rows.npz": lambda p: np.savez(p, features=VALUES, labels=NUMBERS),
    "columns.npz": lambda p: np.savez(p, features=VALUES.T, labels=NUMBERS, filenames=NAMES),
    "stack.npz": lambda p: np.savez(p, X=VALUES.reshape(-1, 8, 8), y=NUMBERS.astype(float)),
    "cai.mat": lambda p: scipy.io.savemat(p, {"fea": VALUES, "gnd": NUMBERS[:, np.newaxis]}),
    "jiang.mat": lambda p: scipy.io.savemat(
        p, {"featureMat": VALUES.T, "labelMat": np.eye(10)[NUMBERS - 1].T}
    ),
    "last.csv": lambda p: FRAME.assign(Label=NUMBERS).to_csv(p, index=False),
    "indexed.csv": lambda p: FRAME.assign(target=NUMBERS).to_csv(p),
    "with ids.csv": lambda p: FRAME.assign(id=NAMES, label=NUMBERS).to_csv(p, index=False),
}


@pytest.mark.parametrize("name", SAVERS)
def test_usual_layouts_give_the_same_samples(tmp_path, name):
    SAVERS[name](tmp_path / name)
    samples = read_samples(tmp_path / name)
    np.testing.assert_array_equal(samples.values, VALUES)
    np.testing.assert_array_equal(samples.labels, NUMBERS.astype(str))


def test_images_are_read_from_a_folder_for_each_class(palmrun_cli):
    for i, (values, name) in enumerate(zip(VALUES, NAMES, strict=True)):
        Path("faces", name).mkdir(parents=True, exist_ok=True)
        pixels = (128 + 10 * values).clip(0, 255).astype(np.uint8).reshape(8, 8)
        Image.fromarray(pixels).save(f"faces/{name}/{i}.png")
    Path("faces/kind 1/Thumbs.db").write_bytes(b"junk")
    call = palmrun_cli(CLASSIFY, "dataset.path=faces", "problem.train=14")
    assert "200 samples of 64 values, 10 classes" in call.out
    assert call.record["metrics"]["accuracy"] > 80
    assert pd.read_csv("out/predictions.csv")["sample"][0].startswith("kind 1/")
    Image.new("L", (9, 9)).save("faces/kind 2/odd.png")
    assert "odd.png' has shape (9, 9)" in palmrun_cli(CLASSIFY, "dataset.path=faces").err


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("problem.case=d", "algo=alg3"),
        ("problem.atoms=5", "below the number of classes"),
        ("dataset.path=numbers.csv", "needs a class for every sample"),
        ("dataset=cbcl", "no labelled data set"),
    ],
)
def test_bad_input_is_refused(palmrun_cli, argument, message):
    np.savetxt("numbers.csv", VALUES, delimiter=",")
    call = palmrun_cli(CLASSIFY, argument)
    assert call.code == 2
    assert message in call.err


def test_standardising_handles_mixed_units_and_is_saved_with_the_model(palmrun_cli):
    np.savez("wine.npz", X=load_wine().data, y=load_wine().target)
    wine = CLASSIFY, "dataset.path=wine.npz"
    call = palmrun_cli(*wine, "problem.trials=5")
    assert Code.ACCURACY_DECREASED in call.record["warning_codes"]
    assert "problem.standardise=true" in call.out
    assert palmrun_cli(*wine, "problem.standardise=true").record["metrics"]["accuracy"] > 85
    Path("out/solution.npz").rename("model.npz")
    call = palmrun_cli(*wine, "problem.init=model.npz", "problem.learn=false")
    assert call.record["metrics"]["accuracy"] > 85
    record = palmrun_cli(*wine, "problem.init=model.npz").record
    assert Code.SCORED_ON_TRAINING_DATA in record["warning_codes"]


def test_alg3_moves_the_support_of_full_codes(palmrun_cli):
    record = palmrun_cli("problem=classify", "algo=alg3").record
    assert record["metrics"]["support_moved"] > 0.01
    assert record["convergence"]["monotone"]


def test_weights_are_chosen_without_the_test_samples():
    rng = np.random.default_rng(0)
    samples, labels = generators.subspace_classes(rng, 30, 200)
    samples += rng.standard_normal(samples.shape)
    keys = {"stop": palmrun.Stop(3), "alpha": [1e4, 0.1, 1e-9], "tau": [1e-3, 1e3]}
    first = palmrun.classify(samples, labels, **keys)
    # Which candidate wins depends on the processor's rounding, so score each one here.
    scoring = {"algo": "ksvd", "validation": 0.25, "stop": keys["stop"], "tau": 1e-3}
    scores = [
        palmrun.classify(samples, labels, alpha=alpha, **scoring).metrics["accuracy"]
        for alpha in keys["alpha"]
    ]
    assert len({*scores}) > 1
    assert first.settings["alpha"] == keys["alpha"][np.argmax(scores)]
    assert first.settings["beta"] == 1e-4
    plain = palmrun.classify(
        samples, labels, **keys | {k: first.settings[k] for k in ("alpha", "tau")}
    )
    np.testing.assert_array_equal(first.arrays["D"], plain.arrays["D"])
    samples[first.arrays["scored"]] = rng.standard_normal((100, 30))
    blind = palmrun.classify(samples, labels, **keys)
    assert blind.settings == first.settings
    np.testing.assert_array_equal(blind.arrays["D"], first.arrays["D"])
