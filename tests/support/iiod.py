"""An iiod server on 127.0.0.1 that speaks libiio 0.x's text protocol for an emulated board."""

import errno
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from tests.support.ad936x import Refused


class Iiod(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, board):
        super().__init__(("127.0.0.1", 0), _Session)
        self.board = board
        self.connections = []
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        self.drop_at_read = None
        """Drop every connection in place of this READBUF, and with `stay_away` accept no more."""
        self.stay_away = False
        self.reachable = True
        self.like_usb = False
        """As iiod/usbd.c: a vanished host's buffers stay open, until the next context resets the pipes."""
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def verify_request(self, request, client_address):
        self.connections.append(request)
        return self.reachable

    def drop(self):
        self.reachable = not self.stay_away
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def stop(self):
        self.shutdown()
        self.drop()
        self.server_close()


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.board = self.server.board
        self.opened = set()
        with suppress(OSError):
            for line in self.rfile:
                if not (words := line.decode().split()):
                    continue
                if words[0] == "EXIT":
                    break
                try:
                    getattr(self, f"do_{words[0].lower()}", self.unknown)(*words[1:])
                except Refused as refusal:
                    self.reply(-refusal.args[0])
        for device in () if self.server.like_usb else self.opened:
            self.board.close_buffer(device)

    def reply(self, number, payload=b""):
        self.wfile.write(b"%d\n" % number + payload)

    def reply_text(self, text):
        self.reply(len(text), text.encode() + b"\n")

    def compute(self, work, *arguments):
        """Send empty lines meanwhile, which libiio skips, so that a loaded machine causes no timeout."""
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(work, *arguments)
            while wait([result], timeout=0.5).not_done:
                self.wfile.write(b"\n")
        return result.result()

    def unknown(self, *words):
        raise Refused(errno.EINVAL)

    def do_print(self):
        for device in list(self.board.buffers) if self.server.like_usb else ():
            self.board.close_buffer(device)
        self.reply_text(self.board.xml())

    def do_version(self):
        self.wfile.write(b"0.24.emulate\n")

    def do_timeout(self, milliseconds):
        self.reply(0)

    def do_gettrig(self, device):
        raise Refused(errno.ENOENT)

    def do_set(self, device, _, count):
        self.board.kernel_buffers = int(count)
        self.reply(0)

    def do_read(self, *path):
        self.reply_text(self.board.read(" ".join(path)))

    def do_write(self, *words):
        value = self.rfile.read(int(words[-1]))
        self.board.write(" ".join(words[:-1]), value.rstrip(b"\0").decode())
        self.reply(len(value))

    def do_open(self, device, samples, mask, cyclic=""):
        self.board.open_buffer(device, int(samples), int(mask, 16), bool(cyclic))
        self.opened.add(device)
        self.mask = mask
        self.reply(0)

    def do_close(self, device):
        self.opened.discard(device)
        self.board.close_buffer(device)
        self.reply(0)

    def do_writebuf(self, device, size):
        self.reply(0)
        data = self.rfile.read(int(size))
        if len(data) == int(size):
            self.compute(self.board.push, data)
            self.reply(len(data))

    def do_readbuf(self, device, size):
        if self.board.reads == self.server.drop_at_read:
            self.server.drop_at_read = None
            self.server.drop()
            raise ConnectionResetError
        data = self.compute(self.board.refill)
        self.reply(len(data), f"{self.mask}\n".encode() + data)
