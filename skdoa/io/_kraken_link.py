"""A live KrakenSDR: the TCP server of its Heimdall firmware, which sends a frame when asked."""

from __future__ import annotations

import contextlib
import socket
import weakref
from io import RawIOBase
from typing import IO
from urllib.parse import urlsplit

from .._wording import either, warn
from ._pipe import Pipe

_PORT = 5000
_SETTING = "out_data_iface_type = eth in daq_chain_config.ini"


def parse_address(address: str) -> tuple[str, int]:
    """Return the host and the port of kraken://HOST[:PORT]."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(address)
        extra = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if parts.hostname and parts.hostname.encode("idna") and parts.port != 0 and not extra:
            return parts.hostname, parts.port or _PORT
    raise ValueError(
        f"{address} is not an address like kraken://192.168.1.20 or kraken://HOST:{_PORT}."
    )


class Link(Pipe):
    """A connection, which ends quietly only between frames."""

    def __init__(self, address: str, timeout: float) -> None:
        host, port = parse_address(address)
        try:
            self._socket = socket.create_connection((host, port), timeout)
        except ConnectionRefusedError as error:
            raise ConnectionRefusedError(
                f"{address} refused the connection on port {port}. Start the Heimdall firmware "
                f"with {_SETTING}, and close any other client, since it serves one."
            ) from error
        except OSError as error:
            raise ConnectionError(
                f"Cannot reach {address} ({error.strerror or error}). Check the address, and that "
                "the receiver's computer is on this network."
            ) from error
        super().__init__(self._socket.makefile("rb", buffering=0), address)
        self.timeout = timeout
        self._request, self._n_asked = b"", 0
        self._hang_up = weakref.finalize(self, _hang_up, self._socket, self._file)
        self.ask()

    def ask(self) -> None:
        """Have the next read ask for a frame."""
        self._request = b"IQDownload" if self._n_asked else b"streaming"
        self._n_asked += 1

    def close(self) -> None:
        """Free the receiver for another client."""
        self._hang_up()

    def _read(self, most: int) -> bytes:
        request, self._request = self._request, b""
        try:
            if request:
                self._socket.sendall(request)
            received = self._socket.recv(most)
        except TimeoutError as error:
            raise TimeoutError(
                f"{self.name} stalled: nothing came for {self.timeout:g} s. Check that the "
                "firmware is running and has no other client. If its frames take longer, raise "
                f"{either('timeout', '--timeout')}."
            ) from error
        except OSError:
            received = b""
        if received:
            return received
        if not request:
            raise ConnectionError(
                f"The connection to {self.name} broke in the middle of a frame. Check the network "
                "and the firmware's log, and connect again."
            )
        if self._n_asked == 1:
            raise ConnectionError(
                f"{self.name} closed the connection without sending a frame. Check that this is "
                f"the firmware's data port, usually {_PORT}, and that it has {_SETTING}."
            )
        warn(f"{self.name} closed the connection after frame {self._n_asked - 1}.")
        return b""


def _hang_up(connection: socket.socket, file: IO[bytes] | RawIOBase) -> None:
    with connection, file, contextlib.suppress(OSError):
        connection.sendall(b"q")
