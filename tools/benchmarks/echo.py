"""The least that a service can do: answer each frame with one of a given size, over like sockets."""

import json
import sys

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
    while True:
        frames.recv()
        answers.send(answer)
