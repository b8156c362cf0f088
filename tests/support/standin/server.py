"""The sockets and the faults. Run as `python -m standin.server OPTIONS_JSON`; it prints its port."""

import contextlib
import json
import os
import select
import socket
import struct
import sys
import time

import msgpack

from .world import VOID, Refusal, World


class Server:
    def __init__(self, options):
        self.options = options
        self.rpc, self.streams = (socket.create_server(("127.0.0.1", port)) for port in (options.get("port", 0), 0))
        self.world = World(options, self.streams.getsockname()[1], self.publish)
        self.callers, self.listeners, self.delayed = {}, {}, []
        self.last_frame = self.slow_until = 0.0
        self.ignore_lights = False

    def publish(self, stream, message, delay):
        if delay:
            self.delayed.append((time.monotonic() + delay, stream, message))
            return
        for connection in [c for c, wanted in self.listeners.items() if wanted == stream]:
            with contextlib.suppress(OSError):
                connection.sendall(struct.pack("<I", len(message)) + message)

    def serve(self):
        print(self.rpc.getsockname()[1], flush=True)
        while True:
            watched = [sys.stdin, self.streams, *self.listeners, self.rpc, *self.callers]
            for ready in select.select(watched, [], [], 0.002 if self.delayed else 0.01)[0]:
                self.attend(ready)
            while self.delayed and self.delayed[0][0] <= time.monotonic():
                self.publish(*self.delayed.pop(0)[1:], 0)
            self.world.send_rendered(by=time.monotonic())
            if not self.world.settings[0] and time.monotonic() - self.last_frame > 0.01:
                self.last_frame = time.monotonic()
                self.world.step()

    def attend(self, ready):
        if ready is sys.stdin:  # the test is gone
            sys.exit()
        if ready in (self.rpc, self.streams):
            connection = ready.accept()[0]
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if ready is self.rpc:
                self.callers[connection] = msgpack.Unpacker()
            else:
                self.listeners[connection] = int.from_bytes(connection.recv(4, socket.MSG_WAITALL), "little")
            return
        data = b""
        with contextlib.suppress(OSError):
            data = ready.recv(1 << 16)
        if not data:
            (self.callers if ready in self.callers else self.listeners).pop(ready)
            ready.close()
            return
        self.callers[ready].feed(data)
        for _, number, name, (_, *arguments) in self.callers[ready]:
            self.answer(ready, number, name, arguments)

    def answer(self, connection, number, name, arguments):
        self.world.counts[name] += 1
        if name == "query_lights_state" and self.ignore_lights:
            self.ignore_lights = False
            return
        if name == "tick_cue":
            self.misbehave(self.world.counts[name])
        error = result = None
        try:
            value = getattr(self.world, name)(*arguments)
            result = value if name == "apply_batch" else [[False]] if value is VOID else [[1, value]]
        except AttributeError:
            error = f"no function {name}"
        except Refusal as refusal:
            result = [[0, [str(refusal)]]]
        with contextlib.suppress(OSError):
            connection.sendall(msgpack.packb([1, number, error, result]))
        if name == "tick_cue":
            self.world.step()

    def misbehave(self, tick):
        options = self.options
        if tick == options.get("die_at") or self.world.counts["collisions"] == options.get("die_after_collision"):
            os._exit(139)
        if tick == options.get("hang_at"):
            time.sleep(options.get("hang_for", 600))
        if tick == options.get("abort_client_at"):  # its background thread then times out, uncaught
            self.world.flags, self.ignore_lights, self.slow_until = 1, True, time.monotonic() + options["slow_for"]
        if tick % options.get("extra_frame_every", 10**9) == 0:
            self.world.step()
        time.sleep(0.2 if time.monotonic() < self.slow_until else options.get("tick_time", 0))


if __name__ == "__main__":
    Server(json.loads(sys.argv[1])).serve()
