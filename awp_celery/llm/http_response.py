"""Turns a connection's bytes into HTTP responses, one at a time. The parsing itself is that of httptools."""

import httptools


class ResponseParser:
    """Holds what has come of the current response. The methods named `on_` are called by httptools."""

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        # Small servers take these liberties. They are a danger only to a proxy, which passes messages on.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_chunked_length=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        self.begin()

    def begin(self) -> None:
        """Expect the next response."""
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
        try:
            self._parser.feed_data(received)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.fault = f"the response is not valid HTTP ({error})"
            self.allows_reuse = False

    def feed_end(self) -> None:
        """The server has closed the connection, which is the end of a body that declares no other."""
        is_chunked = "chunked" in self.headers.get("transfer-encoding", "").lower()
        if not self.status:
            self.fault = "the server disconnected without sending a response"
        elif is_chunked or "content-length" in self.headers:
            self.fault = "the server disconnected before the end of its response"
        else:
            self.is_complete = True

    def on_message_begin(self) -> None:
        # What follows a complete response would be taken for the answer to the next request.
        self.allows_reuse = False

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        if self.status:
            return
        name = raw_name.decode("latin-1").lower()
        value = raw_value.decode("latin-1").strip()
        self.headers[name] = f"{self.headers[name]}, {value}" if name in self.headers else value

    def on_headers_complete(self) -> None:
        if self.status:
            return
        status = self._parser.get_status_code()
        if status >= 200:
            self.status = status
        else:  # An interim response, such as 100 Continue, comes before the real one.
            self.headers.clear()

    def on_body(self, piece: bytes) -> None:
        if not self.is_complete:
            self.pieces.append(piece)

    def on_message_complete(self) -> None:
        if self.status and not self.is_complete:
            self.is_complete = True
            self.allows_reuse = self._parser.should_keep_alive()
