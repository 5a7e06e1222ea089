"""A TCP relay on loopback. Moved from one service to another, it stands for a crash and a restart."""

import select
import socket
import threading


class Cable:
    """While `swallowing`, what the client sends is lost, as it is in the buffers of a process that dies."""

    def __init__(self, endpoint):
        self._door = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._door.getsockname()[1]}"
        self._peers, self._clients, self._lock = {}, set(), threading.Lock()
        self.swallowed, self._closed = 0, False
        self.plug(endpoint)
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def plug(self, endpoint):
        """Cut every connection. New ones go to `endpoint`, or with None are cut too."""
        with self._lock:
            for end in self._peers:
                end.close()
            self._peers.clear()
            self._port, self.swallowing = endpoint and int(endpoint.rpartition(":")[2]), False

    def _accept(self):
        client = self._door.accept()[0]
        if self._port is None:
            return client.close()
        service = socket.create_connection(("127.0.0.1", self._port))
        self._peers |= {client: service, service: client}
        self._clients.add(client)

    def _pass_on(self, end):
        if not (data := end.recv(2**16)):
            raise ConnectionResetError
        if self.swallowing and end in self._clients:
            self.swallowed += len(data)
        else:
            self._peers[end].sendall(data)

    def _relay(self):
        pause = threading.Event()
        while not (self._closed or pause.wait(0.001)):
            with self._lock:
                for end in select.select([self._door, *self._peers], [], [], 0)[0]:
                    try:
                        self._accept() if end is self._door else self._pass_on(end)
                    except OSError:
                        if end in self._peers:
                            self._peers.pop(other := self._peers.pop(end)).close()
                            other.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed = True
        self._thread.join()
        self.plug(None)
        self._door.close()
