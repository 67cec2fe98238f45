import configparser
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

SCRIPT = """
import contextlib, sys

sys.modules.update(dict.fromkeys(["tensorflow", "keras"]))
import skdoa
from skdoa.cli import main

X, y = skdoa.datasets.make_doa(8, doas=[-20, 30], clean_share=1, snr_db=20, random_state=0)
assert skdoa.load_pretrained().score(X, y) == 1
assert skdoa.load_pretrained("any-array", array=skdoa.ULA(16)).score(X, y) == 1
attempts = [lambda: skdoa.layers, lambda: skdoa.load_pretrained().model_]
for name in "AnyArray", "BeamspaceDAFC", "CNN", "DAFC", "FC":
    attempts.append(lambda name=name: getattr(skdoa, name + "Estimator")(epochs=1).fit(X, y))
for attempt in attempts:
    try:
        attempt()
    except ImportError as error:
        print(error)
assert main(["simulate", "a.npz", "--scenes", "20"]) == 0
with contextlib.redirect_stderr(sys.stdout):
    assert main(["train", "a.npz", "--epochs", "1"]) == 2
"""


def test_it_predicts_and_training_says_what_is_missing(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    assert [b"pip install tensorflow" in line for line in done.stdout.splitlines()] == [True] * 8


@pytest.mark.parametrize(
    ("system", "machine", "has_wheel"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("linux", "armv7l", False),
        ("darwin", "arm64", True),
        ("darwin", "x86_64", False),
        ("win32", "AMD64", True),
        ("win32", "ARM64", False),
    ],
)
def test_it_is_required_only_where_it_has_a_wheel(system, machine, has_wheel):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    where = {"sys_platform": system, "platform_machine": machine, "python_version": "3.12"}
    listed = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    names = {one.name for one in listed if not one.marker or one.marker.evaluate(where)}
    assert ("tensorflow" in names) == ("keras" in names) == has_wheel
