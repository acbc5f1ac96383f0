"""A web server on loopback that stands in for a price or solar service."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit


@contextmanager
def price_server(answer, tls=None):
    """`answer` turns a request into a body (bytes, or what JSON takes), or into (status, body, headers)."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            query = dict(parse_qsl(url.query))
            requests.append(SimpleNamespace(path=url.path, query=query, headers=self.headers, body=sent))
            reply = answer(requests[-1])
            status, body, headers = reply if isinstance(reply, tuple) else (200, reply, {})
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        try:
            scheme = "https" if tls else "http"
            yield SimpleNamespace(url=f"{scheme}://127.0.0.1:{server.server_port}", requests=requests)
        finally:
            server.shutdown()


def awattar_reply(periods):
    """From each period's start, end and price per MWh."""
    rows = [
        {
            "start_timestamp": int(start.timestamp()) * 1000,
            "end_timestamp": int(end.timestamp()) * 1000,
            "marketprice": price,
            "unit": "Eur/MWh",
        }
        for start, end, price in periods
    ]
    return {"data": rows}
