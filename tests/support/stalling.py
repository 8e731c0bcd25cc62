"""A proxy on loopback that can stop answering, as a stalled server does."""

import contextlib
import select
import socket
import socketserver
import threading


class StallingProxy(socketserver.ThreadingTCPServer):
    """Passes requests on to `port`, until one holds the bytes `stall_at`."""

    daemon_threads, request_queue_size = True, 128

    def __init__(self, port, stall_at):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target, self.stall_at = ("127.0.0.1", port), stall_at
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.waiting = set()  # the connections that the stall has held up
        self.stalled, self.recovered = threading.Event(), threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.recovered.set()
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, client = self.server, self.request
        with contextlib.suppress(OSError), socket.create_connection(proxy.target) as server:
            while True:
                ready = select.select([client, server], [], [])[0][0]
                if not (data := ready.recv(1 << 16)):
                    return
                if ready is client and proxy.stall_at in data:
                    proxy.stalled.set()
                if proxy.stalled.is_set():
                    proxy.waiting.add(self)
                    proxy.recovered.wait()
                (server if ready is client else client).sendall(data)
