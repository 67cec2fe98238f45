import ast
import re
from pathlib import Path

import numpy as np
import pytest

import skdoa

RING = "--circle 0.2 --frequency 433e6"


def test_every_flag_in_a_message_exists(cli):
    commands = re.findall(r"^    (\w+)\b", cli("--help")[1], re.M)
    flag = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
    helps = [cli("--help")[1], *(cli(name, "--help")[1] for name in commands)]
    real = {"--help", *re.findall(r"^  (?:-\w(?: \w+)?, )?(--[a-z-]+)", "".join(helps), re.M)}
    named = {
        name
        for path in Path(skdoa.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for name in flag.findall(node.value)
    }
    assert "--remove-dc" in named
    assert named - real == set()


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--elevation", "--elevation out"),
        ("--spacing 0.9", "--grid LOW HIGH"),
        ("--sources -1", "--sources must"),
        ("--subarray 9", "--subarray must"),
        ("--threshold 2", "--threshold must"),
        ("--method dafc", "Leave out --method"),
        ("--method beamspace --elevation", "Leave out --method"),
        ("--method music --snapshots 1 --hop 100", "--subarray"),
        ("--method music --snapshots 1 --hop 100 --sources 2", "--method ml"),
        ("--band 433e6 433.1e6 --sample-rate 1e6", "--frequency"),
        (f"{RING} --elevation -40 40", "--elevation 0 90"),
        (f"{RING} --elevation 50 10", "--elevation LOW HIGH"),
        (f"{RING} --elevation 90", "--elevation or a range"),
        (f"{RING} --method esprit", "another geometry"),
    ],
)
def test_remedies_are_flags_and_not_python(cli, radio, tmp_path, flags, remedy):
    np.save(tmp_path / "x.npy", radio.hear(skdoa.ULA(5), 20, n=200))
    said = cli("estimate", tmp_path / "x.npy", *flags.split())[2].replace(str(tmp_path), "")
    assert remedy in said and not re.search(r"[a-z]_[a-z]|\w=|Estimator", said)
