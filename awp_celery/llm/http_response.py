"""Turns a connection's bytes into HTTP responses, one at a time. The parsing itself is that of h11."""

import h11

# h11 reads a response only after it has written a request. Which one makes no difference, unless it is HEAD or CONNECT.
_ANY_REQUEST = (h11.Request(method="POST", target="/", headers=[("host", "any")]), h11.EndOfMessage())


class ResponseParser:
    """Holds what has come of the current response."""

    def __init__(self) -> None:
        self.begin()

    def begin(self) -> None:
        """Expect the next response."""
        # The size of a head is bounded by whoever feeds it.
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=2**31)
        for event in _ANY_REQUEST:
            self._parser.send(event)
        # It is 0 until the whole head has come.
        self.status = 0
        # The names are in lower case.
        self.headers: dict[str, str] = {}
        # The body's bytes that nobody has taken yet.
        self.pieces: list[bytes] = []
        self.is_complete = False
        self.allows_reuse = False
        # Why the response cannot be read any further. What came before the fault still stands.
        self.fault = ""

    def feed(self, received: bytes) -> None:
        self._parser.receive_data(received)
        try:
            while not self.is_complete and (event := self._parser.next_event()) is not h11.NEED_DATA:
                self._take(event)
        except h11.RemoteProtocolError as error:
            self.fault = f"the response is not valid HTTP ({error})"

    def feed_end(self) -> None:
        """The server has closed the connection, which is the end of a body that declares no other."""
        is_chunked = "chunked" in self.headers.get("transfer-encoding", "").lower()
        if not self.status:
            self.fault = "the server disconnected without sending a response"
        elif is_chunked or "content-length" in self.headers:
            self.fault = "the server disconnected before the end of its response"
        else:
            self.is_complete = True

    def _take(self, event: object) -> None:
        if type(event) is h11.Data:
            self.pieces.append(event.data)
        elif type(event) is h11.Response:
            self.status = event.status_code
            for raw_name, raw_value in event.headers.raw_items():
                name = raw_name.decode("latin-1").lower()
                value = raw_value.decode("latin-1")
                self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value
        elif type(event) is h11.EndOfMessage:
            self.is_complete = True
            # What follows a complete response would be taken for the answer to the next request.
            self.allows_reuse = self._parser.their_state is h11.DONE and not self._parser.trailing_data[0]
