import json
import math
import os
import struct
import time
import urllib.request
import uuid

import zmq

API = os.environ.get("SPARSE4D_URL", "http://127.0.0.1:8000") + "/v1"


def call(path, body=None):
    headers = {"Content-Type": "application/json", "Idempotency-Key": uuid.uuid4().hex}
    request = urllib.request.Request(API + path, body and json.dumps(body).encode(), headers)
    with urllib.request.urlopen(request, timeout=30) as answer:
        return json.load(answer)


def expose(row, column):
    """Stands for your instrument: every fourth row and column of a made-up disc."""
    cy, cx = 64 + 2 * math.sin(row / 4), 64 + 2 * math.sin(column / 4)
    radii = (math.hypot(y - cy, x - cx) for y in range(0, 128, 4) for x in range(0, 128, 4))
    return struct.pack("<1024H", *(int(100 * min(max((34 - r) / 4, 0), 1)) for r in radii))


def send(kind, *payload, **fields):
    header = {"v": 1, "type": kind, "acquisition": status["id"], **fields}
    stream.send_multipart([json.dumps(header).encode(), *payload])


def send_frame(index):
    send("frames", frames[index - start], first=index, count=1, shape=[32, 32], dtype="<u2")


scan = {"shape": [48, 64], "ratio": 0.125, "seed": 1}
plan = {"detector": "external", "sensor": [128, 128], "scan": scan, "readout": {"factor": 4}}
optics = {"centre": [64, 64], "rotation_deg": 0}
status = call("/acquisitions", {"plan": plan, "optics": optics, "label": "made-up frames"})
path = f"/acquisitions/{status['id']}"
stream = zmq.Context().socket(zmq.PUSH)
stream.sndtimeo, stream.linger = 30_000, 1000
stream.connect(status["stream"])

start = status["first"]  # after an extension, the list's earlier entries have been exposed
frames = []  # kept until the service says that they are stored
for row, column in call(f"{path}/positions.json?first={start}")["positions"]:
    if len(frames) % 64 == 0 and call(path)["state"] not in ("armed", "acquiring"):
        break  # somebody pressed Stop
    frames.append(expose(row, column))
    send_frame(start + len(frames) - 1)
sent = start + len(frames)
send("end", sent=sent)

for _ in range(60):
    time.sleep(0.5)
    ranges = call(f"{path}/missing?first={start}")["ranges"]
    missing = [index for low, high in ranges for index in range(low, min(high, sent))]
    if not missing:
        break
    for index in missing:
        send_frame(index)
else:
    raise SystemExit("some frames are not stored; save them before they are lost")
stream.close()

while (status := call(path))["state"] in ("armed", "acquiring", "reconstructing"):
    time.sleep(0.2)
print(status["id"], status["state"], status["frames"]["stored"])
