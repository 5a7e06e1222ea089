"""The least that a service can do: answer each frame with one of a given size, over like sockets."""

import json
import os
import sys
import time

import zmq

if __name__ == "__main__":
    context = zmq.Context()
    frames, answers = context.socket(zmq.SUB), context.socket(zmq.XPUB)
    frames.subscribe(b"")
    for socket in (frames, answers):
        socket.bind("tcp://127.0.0.1:*")
    print(json.dumps({"input": frames.last_endpoint.decode(), "output": answers.last_endpoint.decode()}))
    sys.stdout.flush()
    answers.recv()
    answer = b"linear ".ljust(int(sys.argv[1]))
    polls, give_way = sys.argv[2] == "True", getattr(os, "sched_yield", lambda: time.sleep(0))
    events, incoming = int(zmq.EVENTS), int(zmq.POLLIN)
    while True:
        until = time.monotonic() + 3e-4
        while polls and not frames.get(events) & incoming and time.monotonic() < until:
            give_way()
        frames.recv()
        answers.send(answer)
