"""An HTTP server on loopback that answers `GET /N` after N ms. It prints its port."""

import asyncio
import contextlib

BODY = b"x" * 2048
ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(BODY), BODY)


async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError):
        while request := await reader.readuntil(b"\r\n\r\n"):
            await asyncio.sleep(int(request.split()[1][1:]) / 1000)
            writer.write(ANSWER)


async def main() -> None:
    server = await asyncio.start_server(serve, "127.0.0.1", 0, backlog=4096)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
