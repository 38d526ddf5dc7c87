"""A scripted model in a process of its own. It does as little as it can, since it shares the cores.

The model `wait-N` answers after N ms. As a manager, `wait-N-R` delegates R rounds of six and completes.
The model `stream-N` streams N pieces, 20 ms apart.
"""

import asyncio
import json
import re
import sys
from typing import cast

_RESULT = {"answer": "done", "confidence": 1.0}
_PIECE_SECONDS = 0.02
_USAGE = {"prompt_tokens": 20, "completion_tokens": 10, "total_tokens": 30}
_counts = {"calls": 0, "in_flight": 0, "most_in_flight": 0}


class Model(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._buffer = cast(asyncio.Transport, transport), b""

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, separator, body = self._buffer.partition(b"\r\n\r\n")
        length = re.search(rb"content-length: (\d+)", head, re.IGNORECASE)
        if not separator or (length and len(body) < int(length[1])):
            return
        self._buffer = b""
        if not length:
            self._send(_counts)
            _counts.update(calls=0, most_in_flight=0)
            return
        _counts.update(calls=_counts["calls"] + 1, in_flight=_counts["in_flight"] + 1)
        _counts["most_in_flight"] = max(_counts["most_in_flight"], _counts["in_flight"])
        if stream := re.search(rb'"stream-(\d+)"', body):
            self._transport.write(
                b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: close\r\n\r\n"
            )
            self._stream(int(stream[1]))
            return
        wait = re.search(rb'"wait-(\d+)(?:-(\d+))?"', body)
        assert wait is not None
        turn = re.search(rb"## Current Iteration\\n(\d+)", body)
        content = _decision(int(turn[1]), int(wait[2])) if turn else _RESULT
        if int(wait[1]):
            asyncio.get_running_loop().call_later(int(wait[1]) / 1000, self._answer, content)
        else:
            self._answer(content)

    def _stream(self, pieces: int) -> None:
        if pieces:
            self._transport.write(b'data: {"choices": [{"index": 0, "delta": {"content": "word "}}]}\n\n')
            asyncio.get_running_loop().call_later(_PIECE_SECONDS, self._stream, pieces - 1)
            return
        _counts["in_flight"] -= 1
        ending = {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}], "usage": _USAGE}
        self._transport.write(b"data: %b\n\ndata: [DONE]\n\n" % json.dumps(ending).encode())
        self._transport.close()

    def _answer(self, content: object) -> None:
        _counts["in_flight"] -= 1
        message = {"role": "assistant", "content": json.dumps(content)}
        self._send({"choices": [{"index": 0, "message": message, "finish_reason": "stop"}], "usage": _USAGE})

    def _send(self, value: object) -> None:
        body = json.dumps(value).encode()
        self._transport.write(
            b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"
            % (len(body), body)
        )


def _decision(turn: int, rounds: int) -> object:
    if turn > rounds:
        return {"decision": "complete", "final_result": _RESULT}
    envelopes = [
        {"worker_id": f"w{number}", "instructions": f"Do part {turn}.{number}."} for number in range(6)
    ]
    return {"decision": "delegate", "delegations": envelopes}


async def main(port: int) -> None:
    server = await asyncio.get_running_loop().create_server(Model, "127.0.0.1", port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
