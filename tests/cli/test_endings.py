"""However a command ends, nothing is lost and nothing is left behind."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import skdoa
from skdoa import ULA

COMMAND = [sys.executable, "-m", "skdoa"]
PIPE = "estimate - --dtype cf32 --sensors 4 --method music --format json --snapshots"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and descriptors")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@posix
def test_a_live_run_reports_gaps_at_once_and_plots_on_ctrl_c(radio):
    x = radio.hear(ULA(4), 20, n=300)
    x[0, 150] = np.nan
    with subprocess.Popen(
        [*COMMAND, *PIPE.split(), "100", "--plot", "p.png"],
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdin.write(x.T.astype("<c8").tobytes())
        process.stdin.flush()
        assert [json.loads(process.stdout.readline())["scene"] for _ in range(2)] == [0, 2]
        assert any(b"skipped scene 1" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"skdoa: wrote p.png\n", 130)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@posix
def test_sigterm_leaves_no_partial_file(cli, monkeypatch):
    monkeypatch.setattr(np, "savez", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert cli("simulate", "s.npz", "--scenes", 1) == (143, "", "")
    assert os.listdir() == [] and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_during_start_up_is_quiet():
    script = (
        "import sys\n"
        "class Impatient:\n"
        "    def find_spec(self, name, *_):\n"
        "        if name == 'numpy': raise KeyboardInterrupt\n"
        "sys.meta_path.insert(0, Impatient())\n"
        "from skdoa.cli import main\n"
        "sys.exit(main())"
    )
    done = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


def test_a_closed_standard_error_puts_nothing_in_the_results(cli, radio, monkeypatch):
    np.save("a.npy", radio.hear(ULA(4), 20) * [[1], [1], [1], [0]])
    monkeypatch.setattr(sys, "stderr", None)
    status, out, _ = cli("estimate", "a.npy", "--method", "music", "--format", "json")
    sys.stderr.close()
    assert (status, json.loads(out)["left_out"]) == (0, [3])


def test_a_pipe_s_limit_on_a_scene_holds_with_snapshots(refusal, radio, monkeypatch):
    radio.hear(ULA(4), 20).T.astype("<c8").tofile("a.cf32")
    with open("a.cf32") as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        assert "limited to 8388608" in refusal(*PIPE.split(), 2**23 + 1)


def test_stars_are_expanded_where_the_shell_has_not(estimate, refusal, radio):
    for number, channel in enumerate(radio.hear(ULA(12), 20)):
        channel.astype("<c8").tofile(f"[a] ch{number}.cf32")
    assert estimate("[a] ch*.cf32", "--method", "music") == {0: pytest.approx([20], abs=0.1)}
    assert "does not exist" in refusal("estimate", "b*.cf32")


def test_a_full_disk_loses_no_training(cli, tmp_path, monkeypatch):
    line = "train m.skdoa --method fc --width 0.03 --sensors 4 --epochs 1 --checkpoint-dir kept"
    save, full = skdoa.FCEstimator.save, ["m.skdoa", "skdoa-"]

    def save_or_fail(network, path):
        if any(Path(path).parts[-2:][0].startswith(name) for name in full):
            raise OSError(errno.ENOSPC, "No space left on device")
        save(network, path)

    monkeypatch.setattr(skdoa.FCEstimator, "save", save_or_fail)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert "resumes" in cli(*line.split())[2] and len(os.listdir("kept")) == 1
    full.pop()
    status, _, err = cli(*line.split())
    rescued = skdoa.load(next(tmp_path.glob("skdoa-*/m.skdoa")))
    assert (status, "instead" in err, rescued.training_record_["resumptions"]) == (2, True, 1)
    full.pop()
    assert cli(*line.split())[0] == 0 and os.listdir("kept") == []
    assert skdoa.load("m.skdoa").history_ == rescued.history_
