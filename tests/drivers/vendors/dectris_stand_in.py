"""A DECTRIS detector with a band and both keys for binning, which no third-party simulator has."""

import io
import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import cbor2
import h5py
import hdf5plugin
import zmq

from tests.drivers.vendors.bench import HOST, StandIn, read_out, serving

ROW_S = 2e-6


def hdf5_chunk(pixels, algorithm, block=0):
    """Compress with HDF5's own filters, whose framing the stream uses."""
    if algorithm == "bslz4":
        codec = hdf5plugin.Bitshuffle(nelems=block, cname="lz4")
    else:
        codec = hdf5plugin.LZ4(nbytes=block)
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset("frame", data=pixels, chunks=pixels.shape, **codec)
        return dataset.id.read_direct_chunk((0,) * pixels.ndim)[1]


def literal_lz4(raw):
    """Return a bare LZ4 block that consists of one run of literals."""
    whole, rest = divmod(len(raw) - 15, 255)
    return b"\xf0" + b"\xff" * whole + bytes([rest]) + raw


def v1_image(series, number, pixels, compression="bslz4"):
    bits = 8 * pixels.itemsize
    if compression == "bslz4":
        encoding, packed = f"bs{bits}-lz4<", hdf5_chunk(pixels, "bslz4")
    elif compression == "lz4":
        encoding, packed = "lz4<", literal_lz4(pixels.tobytes())
    else:
        encoding, packed = "<", pixels.tobytes()
    layout = {"shape": pixels.shape[::-1], "type": f"uint{bits}", "encoding": encoding}
    return [
        as_json(htype="dimage-1.0", series=series, frame=number, hash=""),
        as_json(htype="dimage_d-1.0", size=len(packed), **layout),
        packed,
        as_json(htype="dconfig-1.0", start_time=0, stop_time=1, real_time=1),
    ]


def v2_array(pixels, compression="bslz4"):
    content = pixels.tobytes()
    if compression != "none":
        modifier = pixels.itemsize if compression == "bslz4" else 0
        content = cbor2.CBORTag(56500, [compression, modifier, hdf5_chunk(pixels, compression)])
    typed = cbor2.CBORTag({1: 64, 2: 69, 4: 70}[pixels.itemsize], content)
    return cbor2.CBORTag(40, [list(pixels.shape), typed])


def v2_image(series, number, pixels, compression="bslz4"):
    data = {"threshold_1": v2_array(pixels, compression)}
    return [as_cbor(type="image", series_id=series, image_id=number, data=data)]


def as_json(**fields):
    return json.dumps(fields).encode()


def as_cbor(**fields):
    date = cbor2.CBORTag(0, "2026-01-01T00:00:00.123456789+01:00")
    return cbor2.dumps(cbor2.CBORTag(55799, fields | {"series_date": date}))


class Dectris(StandIn):
    def __init__(self, fault, sensor, config, stream_host):
        super().__init__(fault, sensor)
        self.config = {
            "description": "Stand-in",
            "bit_depth_image": 16,
            "roi_mode": "disabled",
            "roi_y_size": 2,
            "roi_bit_depth": 16,
            "count_time": 0.5,
            "frame_time": 0.5,
            "nimages": 1,
            "ntrigger": 1,
            "trigger_mode": "ints",
            "compression": "lz4",
            "pixel_mask_applied": False,
            "mask_to_zero": True,
            "mode": "disabled",
            "format": "legacy",
            "header_detail": "none",
        } | dict(config)
        self.rows_for = lambda size: 2 * size + 2
        self.overhead_s = 0
        self.cutoff = 2**30
        self.defects = {}
        self.drops, self.dropped = set(), 0
        self.announces = {}
        self.stream_host = stream_host
        self.state = "idle"
        self.series = 40
        self.writes = []
        self.refused = set()
        self._context = zmq.Context()
        self._streams = {}
        self.ports = {"legacy": 0, "cbor": 0}
        for name in self.ports:
            self._bind(name)

    @property
    def ceiling(self):
        return min(4000, 2 ** (self.config["bit_depth_image"] - 2))

    def close(self):
        self.halt()
        self._context.destroy(linger=0)

    def play(self, exposure):
        self.positions = exposure.positions
        if self.armed and self.config["trigger_mode"] != "ints":
            self._expose()

    def send_frame(self, number, counts):
        if number in self.drops:
            self.dropped += 1
            return
        pixels = read_out(counts, *self._area()).astype(f"<u{self.config['bit_depth_image'] // 8}")
        for place, value in self.defects.items():
            pixels[place] = value
        image = v2_image if self.config["format"] == "cbor" else v1_image
        self.send(image(self.series, number, pixels, self.config["compression"]))

    def send(self, parts):
        stream = self._streams.get(self.config["format"])
        # With no reader, the message is dropped.
        if self.config["mode"] == "enabled" and stream and stream.poll(200, zmq.POLLOUT):
            stream.send_multipart(parts)

    def hang_up(self):
        self._streams.pop(self.config["format"]).close(linger=1000)

    def get(self, key):
        _, rows, binning = self._area()
        values = self.config | {
            "state": self.state,
            "dropped": self.dropped,
            "y_pixels_in_detector": rows // binning,
            "x_pixels_in_detector": self.sensor[1] // binning,
        }
        if values.get(key) is None:
            return None
        merge = [] if "binning_mode" in self.config else ["merge2x2"]
        limits = {
            "roi_mode": {"allowed_values": ["disabled", "lines", *merge]},
            "binning_mode": {"allowed_values": ["disabled", "2x2"]},
            "roi_y_size": {"min": 2, "max": self.sensor[0]},
            "count_time": {"min": 1e-7, "max": 10.0},
            "frame_time": {"min": self._shortest_s()},
        }
        return {"value": values[key]} | limits.get(key, {})

    def refuses(self, key, value):
        allowed = (self.get(key) or {}).get("allowed_values", [value])
        whole_frame_s = self.overhead_s + ROW_S * self.sensor[0]
        too_fast = key == "binning_mode" and self.config["frame_time"] < whole_frame_s
        return value not in allowed or (too_fast and value == "disabled")

    def put(self, key, value):
        self.config[key] = max(value, self._shortest_s()) if key == "frame_time" else value
        return [key]

    def command(self, name):
        if name == "initialize":
            self.state = "idle"
        elif name == "arm":
            self._arm()
        elif name == "trigger":
            self._expose()
        elif self.armed and (name != "disarm" or self.state != "acquire"):
            self._end()
        return {"sequence id": self.series}

    def scan_ended(self):
        self.state = "ready"

    def _arm(self):
        self.series += 1
        self.armed, self.state, self.dropped = True, "ready", 0
        rows, columns = (self.get(f"{axis}_pixels_in_detector")["value"] for axis in "yx")
        if self.config["format"] == "cbor":
            fields = {
                "saturation_value": self.cutoff,
                "image_size_y": rows,
                "image_size_x": columns,
                "number_of_images": self.config["nimages"] * self.config["ntrigger"],
                "channels": ["threshold_1"],
            }
            self.send([as_cbor(type="start", series_id=self.series, **fields | self.announces)])
        else:
            header = as_json(htype="dheader-1.0", series=self.series, header_detail="basic")
            fields = {
                "countrate_correction_count_cutoff": self.cutoff,
                "y_pixels_in_detector": rows,
                "x_pixels_in_detector": columns,
            }
            self.send([header, as_json(**fields | self.announces)])

    def _expose(self):
        self.state = "acquire"
        frames = self.config["nimages"] * self.config["ntrigger"]
        self.start_scan(self.positions[:frames], self.config["frame_time"])

    def _end(self):
        self.halt()
        self.state = "idle"
        if self.config["format"] == "cbor":
            self.send([as_cbor(type="end", series_id=self.series)])
        else:
            self.send([as_json(htype="dseries_end-1.0", series=self.series)])
        for name in self.ports.keys() - self._streams.keys():
            self._bind(name)

    def _bind(self, name):
        stream = self._streams[name] = self._context.socket(zmq.PUSH)
        stream.bind(f"tcp://{self.stream_host}:{self.ports[name] or '*'}")
        self.ports[name] = int(stream.last_endpoint.rsplit(b":", 1)[1])

    def _area(self):
        mode = self.config["roi_mode"]
        rows = self.rows_for(self.config["roi_y_size"]) if mode == "lines" else self.sensor[0]
        binned = mode == "merge2x2" or self.config.get("binning_mode") == "2x2"
        return (self.sensor[0] - rows) // 2, rows, 2 if binned else 1

    def _shortest_s(self):
        _, rows, binning = self._area()
        return self.overhead_s + ROW_S * rows / binning**2


class Simplon(BaseHTTPRequestHandler):
    def do_GET(self):
        self._reply(self.server.camera.get(self.path.split("/", 5)[5]))

    def do_PUT(self):
        camera, (kind, key) = self.server.camera, self.path.split("/", 5)[4:]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        camera.writes.append(key)
        if key in camera.refused:
            self._reply("not today", 400)
        elif kind == "command":
            self._reply(camera.command(key))
        elif camera.refuses(key, json.loads(body)["value"]):
            self._reply("out of bounds", 400)
        else:
            self._reply(camera.put(key, json.loads(body)["value"]))

    def _reply(self, answer, status=200):
        self.send_response(404 if answer is None else status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@contextmanager
def dectris(fault=None, *, shape=(48, 48), config=(), **options):
    camera = Dectris(fault, shape, config, options.get("stream_host", HOST))
    server = ThreadingHTTPServer((HOST, 0), Simplon)
    server.camera = camera
    with serving(server) as port:
        ports = {"stream_v1_port": camera.ports["legacy"], "stream_v2_port": camera.ports["cbor"]}
        camera.connect("dectris", {"host": HOST, "port": port} | ports | options)
        try:
            yield camera
        finally:
            camera.close()
