import ctypes
import errno
import io
import socket
import struct
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skdoa import UCA, DirectionFinder
from skdoa.io import _kraken, read
from skdoa.io._kraken_link import parse_address

U32, U64 = ctypes.c_uint32, ctypes.c_uint64
DUMMY, CALIBRATION = 1, 3


class Header(ctypes.LittleEndianStructure):
    """The firmware's fields in their order, so that C's rules and not ours place them."""

    _fields_ = (
        *[("sync", U32), ("kind", U32), ("hardware", ctypes.c_char * 16), ("unit", U32)],
        *[("channels", U32), ("ioo", U32), ("carrier", U64), ("adc_rate", U64), ("rate", U64)],
        *[("length", U32), ("stamp", U64), ("block", U32), ("index", U32), ("counter", U64)],
        *[("data_type", U32), ("bits", U32), ("overdrive", U32), ("gains", U32 * 32)],
        *[("delays", U32), ("phases", U32), ("state", U32), ("noise", U32)],
        *[("reserved", U32 * 192), ("version", U32)],
    )


def samples(seed, n=64):
    return np.random.default_rng(seed).normal(size=(5, 2 * n)).astype("<f4").view("<c8")


def frame(x, seconds=0, **fields):
    header = Header(
        **{"sync": 0x2BF7B95A, "channels": len(x), "length": x.shape[1], "bits": 32}
        | {"carrier": 433_000_000, "adc_rate": 2_400_000, "rate": 300_000, "delays": 1, "phases": 1}
        | {"stamp": 1_700_000_000_000 + round(1000 * seconds), "state": 6, "version": 7}
        | fields
    )
    assert ctypes.sizeof(header) == 1024
    return bytes(header) + x.tobytes()


@pytest.fixture(params=["file", "pipe"])
def opened(request, tmp_path):
    def open_frames(content):
        (tmp_path / "a.iqf").write_bytes(content)
        return read(tmp_path / "a.iqf" if request.param == "file" else io.BytesIO(content))

    return open_frames


def test_each_data_frame_is_a_scene_with_its_tuning(opened):
    recording = opened(
        frame(samples(9), kind=CALIBRATION)
        + frame(samples(9, 0), kind=DUMMY)
        + frame(samples(0), 1)
        + frame(samples(9), 1.2, phases=0)
        + frame(samples(9), 1.3, delays=0)
        + frame(samples(9), 1.4, noise=1)
        + frame(samples(1, 32), 1.5, carrier=868_000_000, overdrive=4)
    )
    first, second = recording.batches()
    assert_array_equal(first.X[0], samples(0))
    assert_array_equal(second.X[0], samples(1, 32))
    assert (first.segment.frequency, second.segment.frequency) == (433e6, 868e6)
    # A stamp marks its frame's end.
    assert first.segment.sample_rate == 3e5
    assert first.segment.utc == pytest.approx(1_700_000_001 - 64 / 3e5, abs=1e-6, rel=0)
    assert_allclose([*first.times, *second.times], [0, 0.5 + 32 / 3e5], atol=1e-6)
    assert "passed over 5 frames (2 calibration, 1 dummy, 2 unsynchronised)" in recording.notes
    assert any("overdriven" in note for note in recording.notes)


def test_no_scene_spans_two_frames(opened):
    scenes = opened(frame(samples(0)) + bytes(3000) + frame(samples(1), 2)).scenes(30)
    assert_array_equal(scenes.X[2], samples(1)[:, :30])
    assert_allclose(scenes.times, [0, 1e-4, 2, 2 + 1e-4])


def test_files_go_by_their_time_stamps(tmp_path):
    for name, seed in ("a", 1), ("b", 0):
        (tmp_path / f"{name}.iqf").write_bytes(frame(samples(seed), seed))
    assert_array_equal(read(sorted(tmp_path.iterdir())).to_array(), [samples(0), samples(1)])


@pytest.mark.parametrize("kept", [10, 1500])
def test_a_cut_frame_is_reported(opened, kept):
    with pytest.warns(UserWarning, match="truncated"):
        X = opened(frame(samples(0)) + frame(samples(1))[:kept]).to_array()
    assert_array_equal(X, [samples(0)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (frame(samples(0), kind=CALIBRATION), "no synchronised data frame, only 1 frame"),
        (frame(samples(0)) + b"?" * 2000, "no KrakenSDR frame starts at byte 3584"),
        (frame(samples(0)) + frame(samples(0)[:4]), "5 channels, and later 4"),
        (frame(samples(0), length=2**31), "truncated|limit"),
    ],
    ids=["calibration", "junk", "channels", "length"],
)
def test_refusals(opened, content, message):
    with pytest.raises(ValueError, match=message):
        opened(content).to_array()


class Firmware(threading.Thread):
    """Sends a reply for each request on loopback, and then closes, resets or stalls."""

    def __init__(self, replies, ending):
        super().__init__(daemon=True)
        self.replies, self.ending, self.requests = replies, ending, []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"kraken://127.0.0.1:{self.listener.getsockname()[1]}"
        self.start()

    def run(self):
        with self.listener, self.listener.accept()[0] as client, suppress(ConnectionError):
            for reply in self.replies:
                self.requests.append(client.recv(1024))
                if self.requests[-1] not in (b"streaming", b"IQDownload"):
                    return
                client.sendall(reply[:700])
                time.sleep(0.002)
                client.sendall(reply[700:])
            while self.ending == "stall" and (request := client.recv(1024)):
                self.requests.append(request)
            if self.ending == "reset":
                client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def serve(*replies, ending="close"):
    return Firmware(replies, ending)


RING = UCA(5, 0.2).positions * [1, -1]


def frames_from(radio, *angles):
    ring = UCA(5, 0.2 * 433e6 / 299_792_458)
    heard = [radio.hear(ring, -angle, n=2048).astype("<c8") for angle in angles]
    return [frame(x, seconds) for seconds, x in enumerate(heard)]


def test_a_live_receiver_is_asked_for_each_frame_and_saved(radio, tmp_path):
    data = frames_from(radio, 50, -100, 0)
    others = frame(samples(9), kind=CALIBRATION), frame(samples(9, 0), kind=DUMMY)
    server, finder = serve(*others, *data), DirectionFinder(positions=RING, estimator="music")
    stream = finder.stream(read(server.address, save_frames=tmp_path / "a.iqf"), None)
    live = [next(stream), next(stream)]
    stream.close()
    server.join(5)
    assert_allclose([found.angles[0, 0] for found in live], [50, -100], atol=1)
    assert server.requests == [b"streaming", *[b"IQDownload"] * 3, b"q"]
    assert (tmp_path / "a.iqf").read_bytes() == data[0] + data[1]
    with pytest.raises(FileExistsError, match="would be overwritten"):
        read(server.address, save_frames=tmp_path / "a.iqf")
    with pytest.raises(ValueError, match="save_frames is for a live"):
        read(tmp_path / "a.iqf", save_frames=tmp_path / "b.iqf")


def test_the_command_reads_a_live_receiver(radio, results, tmp_path):
    address, ring = serve(*frames_from(radio, 50, 60)).address, "--circle 0.2 --clockwise"
    rows, warned = results(f"{address} {ring} --save-frames {tmp_path}/a.iqf --timeout 30")
    assert results(f"{tmp_path}/a.iqf {ring}") == (rows, "")
    assert_allclose([row["angles"] for row in rows], [[50], [60]], atol=1)
    assert rows[1]["utc"].startswith("2023-11-14T22:13:20.993")
    assert warned.endswith("closed the connection after frame 2.")


def test_addresses():
    assert parse_address("kraken://krakensdr.local") == ("krakensdr.local", 5000)
    assert parse_address("KRAKEN://[::1]:5002/") == ("::1", 5002)
    for rest in "", ":5000", "a:b", "a:0", "a:70000", "a/b.iqf", "me@a", "a..b":
        with pytest.raises(ValueError, match="not an address like"):
            parse_address(f"kraken://{rest}")


def test_a_refused_connection(refusal, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"kraken://127.0.0.1:{listener.getsockname()[1]}"
    assert "out_data_iface_type = eth" in refusal("estimate", address)
    with pytest.raises(ConnectionRefusedError, match="refused"):
        read(address, save_frames=tmp_path / "a.iqf")
    assert not (tmp_path / "a.iqf").exists()


@pytest.mark.parametrize(
    ("kept", "ending", "error", "message"),
    [
        (0, "stall", TimeoutError, "stalled: nothing came for 0.5 s"),
        (1500, "stall", TimeoutError, "stalled"),
        (10, "close", ConnectionError, "broke in the middle of a frame"),
        (1024, "close", ConnectionError, "broke"),
        (1500, "reset", ConnectionError, "broke"),
    ],
)
def test_a_failing_connection_keeps_the_whole_frames(tmp_path, kept, ending, error, message):
    server = serve(frame(samples(0)), frame(samples(1))[:kept], ending=ending)
    batches = read(server.address, save_frames=tmp_path / "a.iqf", timeout=0.5).batches()
    assert_array_equal(next(batches).X[0], samples(0))
    with pytest.raises(error, match=message):
        next(batches)
    assert (tmp_path / "a.iqf").read_bytes() == frame(samples(0))


@pytest.mark.parametrize(
    ("reply", "ending", "message"),
    [
        (b"", "close", "without sending a frame"),
        (b"HTTP/1.1 400 Bad Request", "stall", "does not send Heimdall frames"),
        (b"MCHQ" + bytes(100), "stall", "MCHQ packets"),
        (frame(samples(0)[:4]), "stall", "5 sensors were stated"),
    ],
    ids=["nothing", "web", "V2", "four"],
)
def test_another_server_is_refused_and_left(reply, ending, message):
    server = serve(reply, ending=ending)
    with pytest.raises((ValueError, ConnectionError), match=message):
        read(server.address, n_sensors=5)
    server.join(5)
    assert not server.is_alive()


def test_a_receiver_that_stays_unsynchronised(monkeypatch):
    monkeypatch.setattr(_kraken, "_PATIENCE", 1e-4)
    server = serve(*[frame(samples(0), delays=0)] * 3, frame(samples(0)))
    with pytest.warns(UserWarning, match="no synchronised data") as caught:
        assert read(server.address).n_sensors == 5
    assert len(caught) == 1


def test_a_full_disk_leaves_whole_frames(tmp_path, monkeypatch):
    class Small(io.FileIO):
        def write(self, data):
            if self.tell() >= 5000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[:500])

    monkeypatch.setattr(_kraken, "open", lambda path, *_, **__: Small(path, "x"), raising=False)
    recording = read(io.BytesIO(frame(samples(0)) * 2), save_frames=tmp_path / "a.iqf")
    with pytest.raises(OSError, match=r"^Cannot write .*No space"):
        recording.to_array()
    assert (tmp_path / "a.iqf").read_bytes() == frame(samples(0))


@pytest.mark.parametrize(
    ("name", "opening", "dtype", "message"),
    [
        ("a.iq", b"", None, "one antenna"),
        ("01-May-2024_10h00m00s,IQ_433.000MHz,DOA_50.0.iq", b"", "cf32", "one antenna"),
        ("a.iqf", b"MCHQ", None, "MCHQ packets"),
        ("a.bin", b"MCHQ", "cu8", "MCHQ packets"),
    ],
)
def test_its_other_recordings_are_refused(tmp_path, name, opening, dtype, message):
    (tmp_path / name).write_bytes(opening + samples(0).tobytes()[len(opening) :])
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name, n_sensors=5, dtype=dtype)


def test_another_receiver_s_iq_file_is_read(tmp_path):
    samples(0).T.tofile(tmp_path / "a.iq")
    assert_array_equal(read(tmp_path / "a.iq", n_sensors=5, dtype="cf32").to_array()[0], samples(0))
